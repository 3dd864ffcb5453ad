//! What the trace report and the lab's page share. Each is one file that holds its style, its script and its data.

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("draw.js");

/// A page that lacks only its data.
pub struct Template(String);

impl Template {
    /// `html` has the places `/* style */`, `/* script */` and `"data"</script>`.
    pub fn new(html: &str, style: &str, scripts: &[&str]) -> Self {
        let html = html.replace("/* style */", &[STYLE, style].concat());
        Self(html.replace("/* script */", &[SCRIPT, &scripts.concat()].concat()))
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// The data, from [`json`], goes in last, so that nothing in it is taken for a place.
    pub fn fill(&self, data: String) -> String {
        self.0.replacen("\"data\"</script>", &(data + "</script>"), 1)
    }
}

/// JSON that can stand in a `script` element, whatever text it holds.
pub fn json(value: &serde_json::Value) -> String {
    value.to_string().replace('<', "\\u003c")
}
