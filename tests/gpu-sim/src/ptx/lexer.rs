//! Splits PTX text into tokens.

use crate::error::{Result, bail};

/// A cursor over PTX text. A token is a word, a string or one punctuation mark; the empty token ends the text.
#[derive(Clone)]
pub struct Lexer<'a> {
    text: &'a str,
    position: usize,
    line: u32,
}

/// A place to resume from.
#[derive(Clone, Copy)]
pub struct Mark {
    position: usize,
    line: u32,
}

impl Mark {
    pub const START: Self = Self { position: 0, line: 1 };
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, from: Mark) -> Self {
        let mut lexer = Self { text, position: from.position, line: from.line };
        lexer.skip_blanks();
        lexer
    }

    pub fn mark(&self) -> Mark {
        Mark { position: self.position, line: self.line }
    }

    /// The line of the next token.
    pub fn line(&self) -> u32 {
        self.line
    }

    pub fn peek(&self) -> &'a str {
        let rest = &self.text[self.position..];
        let bytes = rest.as_bytes();
        let is_word = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'%' | b'.');
        let length = match bytes.first() {
            None => 0,
            Some(b'"') => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            Some(&first) if is_word(first) => {
                let mut end = 1;
                loop {
                    match bytes[end..] {
                        // Directives may be written without spaces, as in `.reg.b32`.
                        [b'.', ..] if first == b'.' => break end,
                        [b':', b':', ..] => end += 2,
                        [byte, ..] if is_word(byte) => end += 1,
                        _ => break end,
                    }
                }
            }
            Some(_) => rest.ceil_char_boundary(1),
        };
        &rest[..length]
    }

    pub fn next(&mut self) -> Result<&'a str> {
        let token = self.peek();
        if token.is_empty() {
            bail!(InvalidPtx, "PTX line {}: the text ends early", self.line);
        }
        self.advance(token);
        Ok(token)
    }

    /// Consumes the next token if it is `token`.
    pub fn eat(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        if found {
            self.advance(token);
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result {
        if !self.eat(token) {
            bail!(InvalidPtx, "PTX line {}: expected `{token}`, found `{}`", self.line, self.peek());
        }
        Ok(())
    }

    /// Parses comma-separated items up to and including `close`.
    pub fn list<T>(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Skips what remains of the line that the next token is on.
    pub fn skip_line(&mut self) {
        self.position = self.text[self.position..].find('\n').map_or(self.text.len(), |end| self.position + end);
        self.skip_blanks();
    }

    /// Skips to just past the brace that closes an open one, without forming tokens.
    pub fn skip_block(&mut self) -> Result {
        let mut depth = 1;
        while depth > 0 {
            let rest = &self.text.as_bytes()[self.position..];
            self.position += rest.iter().take_while(|byte| !matches!(byte, b'{' | b'}' | b'/' | b'"' | b'\n')).count();
            self.skip_blanks();
            match self.next()? {
                "{" => depth += 1,
                "}" => depth -= 1,
                _ => {}
            }
        }
        Ok(())
    }

    fn advance(&mut self, token: &str) {
        self.position += token.len();
        self.skip_blanks();
    }

    fn skip_blanks(&mut self) {
        loop {
            let rest = &self.text[self.position..];
            let length = match rest.as_bytes() {
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => rest.find("*/").map_or(rest.len(), |end| end + 2),
                [byte, ..] if byte.is_ascii_whitespace() => 1,
                _ => return,
            };
            self.line += rest[..length].bytes().filter(|&byte| byte == b'\n').count() as u32;
            self.position += length;
        }
    }
}
