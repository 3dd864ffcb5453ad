//! Reading a page of the docs.

use std::fs;
use std::path::Path;

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag};

pub const TOUR: &str = "docs/tour.md";

/// What the tests need of a Markdown file.
#[derive(Default)]
pub struct Page {
    /// As GitHub makes them from headings.
    pub anchors: Vec<String>,
    /// Each link's text and target.
    pub links: Vec<(String, String)>,
    /// Each fenced block's info string and text.
    pub blocks: Vec<(String, String)>,
}

impl Page {
    pub fn read(path: &Path) -> Self {
        let source = fs::read_to_string(path).unwrap();
        let (mut page, mut open) = (Self::default(), Vec::new());
        for event in Parser::new_ext(&source, Options::ENABLE_TABLES) {
            match event {
                Event::Start(tag) => open.push((tag, String::new())),
                Event::Text(text) | Event::Code(text) => {
                    open.iter_mut().for_each(|(_, inside)| *inside += &text)
                }
                Event::End(_) => page.add(open.pop().unwrap()),
                _ => {}
            }
        }
        page
    }

    fn add(&mut self, (tag, mut text): (Tag, String)) {
        match tag {
            Tag::Heading { .. } => {
                text.retain(|letter| letter.is_alphanumeric() || " -_".contains(letter));
                self.anchors.push(text.to_lowercase().replace(' ', "-"));
            }
            Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. } => {
                self.links.push((text, dest_url.into_string()))
            }
            Tag::CodeBlock(CodeBlockKind::Fenced(info)) => {
                self.blocks.push((info.into_string(), text))
            }
            _ => {}
        }
    }
}

/// One part of a `diff` block, which starts with `--- FILE`.
pub struct Change {
    pub file: String,
    old: String,
    new: String,
}

impl Change {
    pub fn all_in_tour() -> Vec<Self> {
        let mut changes = Vec::<Self>::new();
        for (_, diff) in
            Page::read(Path::new(TOUR)).blocks.iter().filter(|(info, _)| info == "diff")
        {
            for line in diff.split_inclusive('\n') {
                if let Some(file) = line.strip_prefix("--- ") {
                    changes.push(Self {
                        file: file.trim().into(),
                        old: "\n".into(),
                        new: "\n".into(),
                    });
                    continue;
                }
                let Self { old, new, .. } = changes.last_mut().unwrap();
                old.extend(line.strip_prefix(['-', ' ']));
                new.extend(line.strip_prefix(['+', ' ']));
            }
        }
        changes
    }

    #[track_caller]
    pub fn apply(&self, source: &str) -> String {
        assert_eq!(source.matches(&self.old).count(), 1, "in {}:{}", self.file, self.old);
        source.replace(&self.old, &self.new)
    }
}
