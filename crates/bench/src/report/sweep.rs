//! The sweep as a chart and as a table: Cleave's time over the best peer's, at each point.

use super::Row;
use super::chart::{bar, picture, text};
use crate::sweep::{AXES, MOST_SLOWDOWN, SETTINGS, bytes_text};

const COLOURS: [&str; 4] = ["#1668c1", "#6fb1f0", "#c2410c", "#f0a868"];
const LEFT: usize = 70;
const PLOT_WIDTH: usize = 780;
const PLOT_HEIGHT: usize = 160;
const PANEL_PITCH: usize = 230;
const FIRST_PLOT_TOP: usize = 100;
/// The ratios at a plot's bottom and top, as powers of two.
const RANGE: (f64, f64) = (-5.0, 3.0);

/// One curve's sizes and ratios.
fn curve(rows: &[Row], axis: &str, setting: &str) -> Vec<(usize, f64)> {
    let point = |row: &Row| {
        let point = row.point.filter(|point| point.axis == axis && point.setting == setting)?;
        Some((point.bytes, row.slowdown()?))
    };
    rows.iter().filter_map(point).collect()
}

pub fn summarise(rows: &[Row]) -> String {
    let mut table = format!(
        "| | points | over {MOST_SLOWDOWN}× | median | worst |\n| --- | ---: | ---: | ---: | --- |\n"
    );
    for axis in AXES {
        for setting in SETTINGS {
            let mut points = curve(rows, axis, setting.name);
            points.sort_by(|a, b| a.1.total_cmp(&b.1));
            let Some(&(bytes, worst)) = points.last() else { continue };
            let (count, median) = (points.len(), points[points.len() / 2].1);
            let slow = points.iter().filter(|point| point.1 > MOST_SLOWDOWN).count();
            let (name, place) = (setting.name, bytes_text(bytes));
            table += &format!(
                "| {axis}: {name} | {count} | {slow} | {median:.2}× | {worst:.2}× at {place} |\n"
            );
        }
    }
    table
}

pub fn draw(rows: &[Row]) -> String {
    let title = "Cleave's time over that of the best no_std peer at each point: lower is better";
    let mut body = text(20, 30, r#"font-size="15" font-weight="600""#, title);
    for (index, (setting, colour)) in SETTINGS.into_iter().zip(COLOURS).enumerate() {
        let x = 20 + index * 190;
        body += &(bar(x, 44, 12.0, colour) + &text(x + 18, 54, "", setting.name));
    }
    for (index, axis) in AXES.into_iter().enumerate() {
        body += &panel(rows, axis, FIRST_PLOT_TOP + index * PANEL_PITCH);
    }
    picture(LEFT + PLOT_WIDTH + 30, FIRST_PLOT_TOP + AXES.len() * PANEL_PITCH - 30, title, &body)
}

fn panel(rows: &[Row], axis: &str, top: usize) -> String {
    let curves = SETTINGS.map(|setting| curve(rows, axis, setting.name));
    let orders = curves.iter().flatten().map(|point| point.0.ilog2());
    let (Some(least), Some(most)) = (orders.clone().min(), orders.max()) else {
        return String::new();
    };
    let x_of = |bytes: usize| {
        let share = ((bytes as f64).log2() - f64::from(least)) / f64::from(most - least);
        LEFT as f64 + share * PLOT_WIDTH as f64
    };
    let y_of = |ratio: f64| {
        let share = (RANGE.1 - ratio.log2().clamp(RANGE.0, RANGE.1)) / (RANGE.1 - RANGE.0);
        top as f64 + share * PLOT_HEIGHT as f64
    };
    let mut svg = text(20, top - 12, r#"font-weight="600""#, axis);
    for (ratio, label) in
        [(1.0 / 32.0, "≤ 1/32×"), (0.25, "1/4×"), (1.0, "1×"), (MOST_SLOWDOWN, "1.5×"), (4.0, "4×")]
    {
        let (y, colour) = (y_of(ratio), if ratio == 1.0 { "#1f2328" } else { "#d0d7de" });
        svg += &line(&format!("{LEFT},{y:.1} {},{y:.1}", LEFT + PLOT_WIDTH), colour, 1);
        svg += &text(LEFT - 6, y as usize + 4, r#"text-anchor="end""#, label);
    }
    for bytes in (least..=most).step_by(2).map(|order| 1 << order) {
        svg += &text(
            x_of(bytes) as usize,
            top + PLOT_HEIGHT + 18,
            r#"text-anchor="middle""#,
            &bytes_text(bytes),
        );
    }
    for (points, colour) in curves.iter().zip(COLOURS) {
        let places =
            points.iter().map(|&(bytes, ratio)| format!("{:.1},{:.1}", x_of(bytes), y_of(ratio)));
        svg += &line(&places.collect::<Vec<_>>().join(" "), colour, 2);
    }
    svg
}

fn line(points: &str, colour: &str, width: usize) -> String {
    format!(
        "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n"
    )
}
