//! A JSON reader that hands out one value at a time.
//!
//! A trace may be huge, and may stop in the middle of a value, so it is never read as one
//! document: the caller walks the outer array and asks for each event in turn.

use std::borrow::Cow;

/// Deeper than any event, and shallow enough for the stack.
const DEPTH_LIMIT: u32 = 32;

#[derive(Debug, PartialEq)]
pub enum Value<'a> {
    /// `null`, `true` or `false`: a trace gives no meaning to any of them.
    Literal,
    Number(f64),
    Text(Cow<'a, str>),
    Array(Vec<Value<'a>>),
    Object(Vec<(Cow<'a, str>, Value<'a>)>),
}

impl<'a> Value<'a> {
    pub fn get(&self, key: &str) -> Option<&Value<'a>> {
        let Value::Object(members) = self else { return None };
        members.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        match self.get(key)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn items(&self, key: &str) -> Option<&[Value<'a>]> {
        match self.get(key)? {
            Value::Array(items) => Some(items),
            _ => None,
        }
    }

    pub fn quantity(&self, key: &str) -> Option<f64> {
        self.get(key)?.as_quantity()
    }

    /// A number that a clock or a counter could have given, so that no sum of them overflows.
    pub fn as_quantity(&self) -> Option<f64> {
        match *self {
            Value::Number(number) if (0.0..=u64::MAX as f64).contains(&number) => Some(number),
            _ => None,
        }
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
        self.take_while(|byte| byte != b'\n');
        self.next_byte().is_some()
    }

    pub fn value(&mut self) -> Option<Value<'a>> {
        self.nested(DEPTH_LIMIT)
    }

    /// A member's name, and the colon after it.
    pub fn key(&mut self) -> Option<Cow<'a, str>> {
        let key = self.string()?;
        self.eat(b':').then_some(key)
    }

    fn nested(&mut self, depth: u32) -> Option<Value<'a>> {
        let depth = depth.checked_sub(1)?;
        match self.peek()? {
            b'"' => self.string().map(Value::Text),
            b'[' => self.list(b']', |reader| reader.nested(depth)).map(Value::Array),
            b'{' => {
                let member = |reader: &mut Self| Some((reader.key()?, reader.nested(depth)?));
                self.list(b'}', member).map(Value::Object)
            }
            b'-' | b'0'..=b'9' => {
                let digits = self.take_while(|b| b.is_ascii_digit() || b"+-.eE".contains(&b));
                std::str::from_utf8(digits).ok()?.parse().ok().map(Value::Number)
            }
            _ => {
                let word = self.take_while(|byte| byte.is_ascii_lowercase());
                matches!(word, b"null" | b"true" | b"false").then_some(Value::Literal)
            }
        }
    }

    fn list<T>(&mut self, close: u8, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.next_byte()?;
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() && !self.eat(b',') {
                return None;
            }
            items.push(item(self)?);
        }
        Some(items)
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        if !self.eat(b'"') {
            return None;
        }
        let mut text = self.plain_run();
        loop {
            match self.next_byte()? {
                b'"' => return Some(text),
                b'\\' => self.escape(text.to_mut())?,
                _ => return None,
            }
            text.to_mut().push_str(&self.plain_run());
        }
    }

    fn plain_run(&mut self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.take_while(|byte| !matches!(byte, b'"' | b'\\' | b'\n')))
    }

    fn escape(&mut self, text: &mut String) -> Option<()> {
        text.push(match self.next_byte()? {
            byte @ (b'"' | b'\\' | b'/') => char::from(byte),
            b'b' => '\u{8}',
            b'f' => '\u{c}',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            b'u' => return self.code_units(text),
            _ => return None,
        });
        Some(())
    }

    /// A run of `\u` escapes is decoded together, because one character may take two.
    fn code_units(&mut self, text: &mut String) -> Option<()> {
        let mut units = Vec::new();
        loop {
            let (digits, rest) = self.rest.split_at_checked(4)?;
            units.push(u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()?);
            self.rest = rest;
            let Some(rest) = rest.strip_prefix(b"\\u") else { break };
            self.rest = rest;
        }
        text.push_str(&String::from_utf16_lossy(&units));
        Some(())
    }

    fn next_byte(&mut self) -> Option<u8> {
        let (&byte, rest) = self.rest.split_first()?;
        self.rest = rest;
        Some(byte)
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let end = self.rest.iter().position(|&byte| !wanted(byte)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(end);
        self.rest = rest;
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<Value<'_>> {
        Reader::new(text.as_bytes()).value()
    }

    #[test]
    fn escapes_are_decoded() {
        let text = read(r#""a\"\\\/\n\u00e9\ud83d\ude00z\ud800""#);
        assert_eq!(text, Some(Value::Text("a\"\\/\né😀z\u{fffd}".into())));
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
        let value = read(r#"{"a": 1e999, "b": -1, "c": 7}"#).unwrap();
        assert_eq!(["a", "b", "c"].map(|key| value.quantity(key)), [None, None, Some(7.0)]);
    }
}
