//! The chart: each timed heap and frame workload, with Cleave beside the best peer and mimalloc.

use super::row::number;
use super::{Row, Table, Unit};

const PANELS: [(&str, &str); 2] = [("heap", "Heap"), ("frames", "Frames, 4 GiB")];
const SERIES: [(&str, &str); 3] =
    [("Cleave", "#1668c1"), ("best no_std peer", "#e08a1e"), ("mimalloc (hosted)", "#9aa3ad")];

const MARGIN: usize = 20;
const PANEL_WIDTH: usize = 440;
const LONGEST_BAR: f64 = 220.0;
const BAR_PITCH: usize = 16;
const ROW_PITCH: usize = 78;
const ROWS_TOP: usize = 116;

pub fn draw(tables: &[Table]) -> String {
    let title = "Nanoseconds an operation: shorter is better, and each workload has its own scale";
    let mut body = text(MARGIN, 30, r#"font-size="15" font-weight="600""#, title);
    for (index, (name, colour)) in SERIES.into_iter().enumerate() {
        let x = MARGIN + index * 150;
        body += &(bar(x, 44, 12.0, colour) + &text(x + 18, 54, "", name));
    }
    let mut most_rows = 0;
    for (index, (group, heading)) in PANELS.into_iter().enumerate() {
        let x = MARGIN + index * PANEL_WIDTH;
        body += &text(x, ROWS_TOP - 24, r#"font-size="15" font-weight="600""#, heading);
        let rows = tables.iter().filter(|table| table.group == group).flat_map(|table| &table.rows);
        for (place, row) in rows.filter(|row| row.unit == Unit::Nanoseconds).enumerate() {
            body += &workload(row, x, ROWS_TOP + place * ROW_PITCH);
            most_rows = most_rows.max(place + 1);
        }
    }
    let (width, height) = (PANELS.len() * PANEL_WIDTH, ROWS_TOP + most_rows * ROW_PITCH);
    picture(width, height, title, &body)
}

pub fn picture(width: usize, height: usize, title: &str, body: &str) -> String {
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">
<title>{title}</title>
<rect width="{width}" height="{height}" rx="6" fill="#fff"/>
{body}</svg>
"##
    )
}

fn workload(row: &Row, x: usize, y: usize) -> String {
    let entries = [row.subject(), row.best_peer(), row.named("mimalloc")];
    let longest = entries.iter().flatten().map(|entry| entry.1).fold(0.0, f64::max);
    let mut svg = text(x, y, r#"font-weight="600""#, &row.title);
    for (place, (entry, (_, colour))) in entries.into_iter().zip(SERIES).enumerate() {
        let Some((name, figure)) = entry else { continue };
        let (top, length) = (y + 7 + place * BAR_PITCH, figure / longest * LONGEST_BAR);
        svg += &bar(x, top, length, colour);
        svg += &text(x + length as usize + 6, top + 10, "", &format!("{} {name}", number(figure)));
    }
    svg
}

pub fn bar(x: usize, y: usize, length: f64, colour: &str) -> String {
    format!("<rect x=\"{x}\" y=\"{y}\" width=\"{length:.1}\" height=\"12\" fill=\"{colour}\"/>\n")
}

pub fn text(x: usize, y: usize, style: &str, content: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\" {style}>{content}</text>\n")
}
