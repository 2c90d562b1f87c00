//! Markup. All text from a trace reaches the page through [`escape`].

/// Longer names are cut, so that no file makes a large page.
const TEXT_LIMIT: usize = 200;

pub fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for (index, character) in text.chars().enumerate() {
        match character {
            _ if index == TEXT_LIMIT => return escaped + "…",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '&' => escaped += "&amp;",
            '"' => escaped += "&quot;",
            _ if character.is_control() => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// `body` is markup; the rest is text.
pub fn panel(title: &str, caption: &str, body: &str) -> String {
    let (title, caption) = (escape(title), escape(caption));
    format!("<section><h3>{title}</h3><p>{caption}</p>\n{body}</section>\n")
}

/// A table of text. Behind each row lies a bar as long as its share.
pub struct Table(String);

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let cells: String = headings.iter().map(|h| format!("<th>{}</th>", escape(h))).collect();
        Table(format!("<div class=\"scroll\"><table><tr>{cells}</tr>\n"))
    }

    pub fn row(&mut self, share: f64, cells: &[&str]) {
        let width = if share.is_finite() { share.clamp(0.0, 1.0) * 100.0 } else { 0.0 };
        let cells: String = cells.iter().map(|c| format!("<td>{}</td>", escape(c))).collect();
        self.0 += &format!("<tr style=\"--share:{width:.1}%\">{cells}</tr>\n");
    }

    pub fn finish(self) -> String {
        self.0 + "</table></div>"
    }
}
