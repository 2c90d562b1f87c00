//! Hands a trace to serde_json one value at a time.
//!
//! A trace may be huge, and may stop in the middle of a value, so it is never read as one
//! document: the caller walks the outer array and asks for each event in turn.

use serde::Deserialize;
use serde_json::Deserializer;
pub use serde_json::Value;
use std::borrow::Cow;

/// An event's members, each `None` if it is missing or of another type.
pub trait Fields {
    fn text(&self, key: &str) -> Option<&str>;
    fn items(&self, key: &str) -> Option<&[Value]>;
    fn quantity(&self, key: &str) -> Option<f64>;
    /// A number that a clock or a counter could have given, so that no sum of them overflows.
    fn as_quantity(&self) -> Option<f64>;
}

impl Fields for Value {
    fn text(&self, key: &str) -> Option<&str> {
        self.get(key)?.as_str()
    }

    fn items(&self, key: &str) -> Option<&[Value]> {
        self.get(key)?.as_array().map(Vec::as_slice)
    }

    fn quantity(&self, key: &str) -> Option<f64> {
        self.get(key)?.as_quantity()
    }

    fn as_quantity(&self) -> Option<f64> {
        self.as_f64().filter(|number| (0.0..=u64::MAX as f64).contains(number))
    }
}

/// Methods give `None` for text that is not JSON, and for text that ends too soon.
#[derive(Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Reader { rest: bytes }
    }

    /// The next byte that is not white space.
    pub fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    /// Steps over `byte` if it comes next.
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        if found {
            self.rest = &self.rest[1..];
        }
        found
    }

    /// Moves to the start of the next line. False if there is none.
    pub fn skip_line(&mut self) -> bool {
        let end = self.rest.iter().position(|&byte| byte == b'\n');
        self.rest = end.map_or(&[], |end| &self.rest[end + 1..]);
        end.is_some()
    }

    pub fn value(&mut self) -> Option<Value> {
        self.next()
    }

    /// A member's name, and the colon after it.
    pub fn key(&mut self) -> Option<String> {
        let key = self.next()?;
        self.eat(b':').then_some(key)
    }

    fn next<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let mut values = Deserializer::from_slice(self.rest).into_iter();
        let value = values.next()?.ok()?;
        self.rest = &self.rest[values.byte_offset()..];
        Some(value)
    }
}

/// Rewrites what editors and scripts leave in a trace and serde_json refuses: a control character
/// or half of a surrogate pair in a string, and numbers such as `007`, `1.` and `1e999`.
pub fn mended(text: &str) -> Cow<'_, str> {
    let bytes = text.as_bytes();
    let (mut out, mut copied, mut at, mut quoted) = (String::new(), 0, 0, false);
    while let Some(&byte) = bytes.get(at) {
        let (length, better) = match byte {
            b'"' | b'\n' => {
                quoted = byte == b'"' && !quoted;
                (1, None)
            }
            b'\\' if quoted => escape(&bytes[at..]),
            ..b' ' if quoted => (1, Some(format!("\\u{byte:04x}"))),
            b'\x0c' => (1, Some(" ".into())),
            b'-' | b'0'..=b'9' if !quoted => number(&text[at..]),
            _ => (1, None),
        };
        if let Some(better) = better {
            out.extend([&text[copied..at], &better]);
            copied = at + length;
        }
        at += length;
    }
    if copied == 0 { Cow::Borrowed(text) } else { Cow::Owned(out + &text[copied..]) }
}

/// The length of the escape that `bytes` begins with, and what should stand in its place.
fn escape(bytes: &[u8]) -> (usize, Option<String>) {
    let unit = |at: usize| {
        let digits = bytes.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()
    };
    match (unit(0), unit(6)) {
        (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => (12, None),
        (Some(0xd800..0xe000), _) => (6, Some("\u{fffd}".into())),
        _ => (if bytes.get(1) == Some(&b'\n') { 1 } else { 2 }, None),
    }
}

/// The same for a number.
fn number(text: &str) -> (usize, Option<String>) {
    let length = text.bytes().take_while(|b| b.is_ascii_digit() || b"+-.eE".contains(b)).count();
    let digits = &text[..length];
    let refused = digits.parse::<serde_json::Number>().is_err();
    let value = refused.then(|| digits.parse::<f64>().ok()).flatten();
    (length, value.map(|value| Value::from(value).to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<Value> {
        Reader::new(mended(text).as_bytes()).value()
    }

    #[test]
    fn escapes_are_decoded() {
        let text = read(r#""a\"\\\/\n\u00e9\ud83d\ude00z\ud800\\ud800""#);
        assert_eq!(text, Some("a\"\\/\né😀z\u{fffd}\\ud800".into()));
    }

    #[test]
    fn no_prefix_of_an_object_is_a_value() {
        let whole = r#"{"a": [1, -2.5e3, null], "b": {"c": "\u0041"}}"#;
        assert!(read(whole).is_some());
        for end in 0..whole.len() {
            assert_eq!(read(&whole[..end]), None, "{end}");
        }
    }

    #[test]
    fn deep_nesting_is_refused() {
        assert_eq!(read(&("[".repeat(100_000) + &"]".repeat(100_000))), None);
    }

    #[test]
    fn quantities_are_finite_and_not_negative() {
        let value = read(r#"{"a": 1e999, "b": -1, "c": 007, "d": 2.}"#).unwrap();
        let found = ["a", "b", "c", "d"].map(|key| value.quantity(key));
        assert_eq!(found, [None, None, Some(7.0), Some(2.0)]);
    }
}
