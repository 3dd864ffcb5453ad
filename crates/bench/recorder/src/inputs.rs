//! The libraries' inputs, which depend only on the seed.

use fastrand::Rng;

/// A count in `1..=most` of what `part` makes.
fn some(random: &mut Rng, most: usize, between: &str, part: fn(&mut Rng) -> String) -> String {
    let count = random.usize(1..=most);
    many(random, count, between, part)
}

fn many(random: &mut Rng, count: usize, between: &str, part: fn(&mut Rng) -> String) -> String {
    (0..count).map(|_| part(random)).collect::<Vec<_>>().join(between)
}

fn word(random: &mut Rng) -> String {
    (0..random.usize(2..=10)).map(|_| random.lowercase()).collect()
}

/// The digit keeps it from being a keyword.
fn name(random: &mut Rng) -> String {
    format!("{}{}", some(random, 2, "_", word), random.digit(10))
}

fn quoted(random: &mut Rng) -> String {
    format!("\"{}\"", word(random))
}

pub fn rust(random: &mut Rng) -> String {
    many(random, 150, "\n", |random| {
        let (note, item) = (some(random, 12, " ", word), name(random));
        let fields = some(random, 5, ", ", |random| format!("{}: Vec<u32>", name(random)));
        if random.u32(..3) == 0 {
            return format!("/// {note}\n#[derive(Clone)]\npub struct {item} {{ {fields} }}");
        }
        let body = some(random, 8, "\n", statement);
        format!("/// {note}\nfn {item}({fields}) -> Option<usize> {{ {body} None }}")
    })
}

fn statement(random: &mut Rng) -> String {
    let (a, b, arguments) = (name(random), name(random), some(random, 4, ", ", name));
    match random.u32(..5) {
        0 => format!("let {a} = {b}({arguments})?;"),
        1 => format!("if {a} > {} {{ {} }}", random.u16(..), statement(random)),
        2 => format!("for {a} in {b}.iter().map(|x| x + 1) {{ {} }}", statement(random)),
        3 => format!("match {a} {{ Some({b}) => {b}.push({arguments}), _ => return None }}"),
        _ => format!("println!({}, {arguments});", quoted(random)),
    }
}

pub fn json_records(random: &mut Rng) -> String {
    let records = many(random, 2000, ",", |random| {
        let (id, name, note) = (random.u32(..), quoted(random), some(random, 30, " ", word));
        let (tags, city) = (some(random, 6, ",", quoted), quoted(random));
        format!(
            r#"{{"id":{id},"name":{name},"tags":[{tags}],"home":{{"city":{city}}},"note":"{note}"}}"#
        )
    });
    format!("[{records}]")
}

/// A few arrays, each of which grows to a MiB or so by doubling.
pub fn json_vectors(random: &mut Rng) -> String {
    let series = many(random, 5, ",", |random| {
        let count = random.usize(10_000..60_000);
        let numbers = many(random, count, ",", |random| random.u32(..).to_string());
        format!("{}:[{numbers}]", quoted(random))
    });
    format!("{{{series}}}")
}

/// One a line. No group has a name, since names go in a hash map that is freed in random order.
pub fn patterns(random: &mut Rng) -> String {
    many(random, 100, "\n", |random| {
        some(random, 8, "", |random| match random.u32(..5) {
            0 => format!("({})", some(random, 8, "|", word)),
            1 => format!("[a-f0-9]{{1,{}}}", random.u32(2..40)),
            2 => format!("(?:{}[^ ,;]+)*", word(random)),
            3 => format!("([A-Z][a-z]+ ){{{}}}", random.u32(1..6)),
            _ => format!("{}.?", word(random)),
        })
    })
}

pub fn markdown(random: &mut Rng) -> String {
    many(random, 2000, "\n\n", |random| match random.u32(..8) {
        0 => format!("## {}", some(random, 5, " ", word)),
        1 => format!("- {}", some(random, 6, "\n- ", sentence)),
        2 => format!("```rust\n{}\n```", some(random, 6, "\n", statement)),
        3 => format!("| a |\n| - |\n| {} |", some(random, 6, " |\n| ", sentence)),
        _ => some(random, 5, "\n", sentence),
    })
}

fn sentence(random: &mut Rng) -> String {
    some(random, 14, " ", |random| match random.u32(..16) {
        0 => format!("*{}*", word(random)),
        1 => format!("`{}`", name(random)),
        2 => format!("[{}]({}\\_{}.md)", word(random), word(random), word(random)),
        _ => word(random),
    })
}

pub fn toml(random: &mut Rng) -> String {
    many(random, 1000, "\n", |random| {
        let (name, version, needs) =
            (quoted(random), random.u8(..), some(random, 10, ", ", quoted));
        let (note, path) = (some(random, 4, "\\n", word), quoted(random));
        format!(
            "[[package]]\nname = {name}\nversion = {version}\nneeds = [{needs}]\n\
             note = \"{note}\"\nsource = {{ path = {path}, locked = true }}\n"
        )
    })
}
