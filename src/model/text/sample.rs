//! Keeps an even sample of a text of unknown length, in one pass and in bounded memory.

use super::conversation::Conversation;

/// A stretch of text, or a conversation that is rendered only if it is kept.
pub enum Part {
    Text { text: String, starts_line: bool },
    Chat { conversation: Conversation, record: u64 },
}

impl Part {
    fn bytes(&self) -> usize {
        match self {
            Self::Text { text, .. } => text.len() + 1,
            Self::Chat { conversation, .. } => conversation.bytes(),
        }
    }
}

/// The text is cut into runs of about one size, and every `stride`-th is kept. The stride doubles whenever they are
/// twice as much as is wanted, so a short text is kept whole.
pub struct Sample {
    run_bytes: usize,
    wanted_bytes: usize,
    stride: u64,
    kept: Vec<Vec<Part>>,
    kept_bytes: usize,
    /// The number of the run that is being filled, and its size so far.
    run: u64,
    filled: usize,
    /// The size of the whole text.
    pub bytes: u64,
}

impl Sample {
    /// It ends with `wanted_bytes` or more, if the text has them.
    pub fn new(run_bytes: usize, wanted_bytes: usize) -> Self {
        Self { run_bytes, wanted_bytes, stride: 1, kept: Vec::new(), kept_bytes: 0, run: 0, filled: 0, bytes: 0 }
    }

    pub fn add(&mut self, part: Part) {
        let Part::Text { text, mut starts_line } = part else { return self.push(part) };
        let mut rest = text.as_str();
        loop {
            let end = rest.ceil_char_boundary(self.run_bytes - self.filled);
            // A run ends with a word, if that is near.
            let space = rest.as_bytes()[end..].iter().take(64).position(u8::is_ascii_whitespace);
            let piece;
            (piece, rest) = rest.split_at(space.map_or(end, |space| end + space));
            self.push(Part::Text { text: piece.into(), starts_line: std::mem::take(&mut starts_line) });
            if rest.is_empty() {
                return;
            }
        }
    }

    fn push(&mut self, part: Part) {
        let bytes = part.bytes();
        if self.run.is_multiple_of(self.stride) {
            self.kept_bytes += bytes;
            match self.kept.last_mut().filter(|_| self.filled > 0) {
                Some(run) => run.push(part),
                None => self.kept.push(vec![part]),
            }
        }
        (self.bytes, self.filled) = (self.bytes + bytes as u64, self.filled + bytes);
        if self.filled < self.run_bytes {
            return;
        }
        (self.run, self.filled) = (self.run + 1, 0);
        // Runs of long conversations are larger than others, and must not leave too few.
        if self.kept_bytes >= 2 * self.wanted_bytes && 2 * self.kept.len() >= self.wanted_bytes / self.run_bytes {
            self.kept = std::mem::take(&mut self.kept).into_iter().step_by(2).collect();
            self.kept_bytes = self.kept.iter().flatten().map(Part::bytes).sum();
            self.stride *= 2;
        }
    }

    /// The kept parts. Runs that were not neighbours start on new lines.
    pub fn finish(mut self) -> impl Iterator<Item = Part> {
        for first in self.kept.iter_mut().filter_map(|run| run.first_mut()).filter(|_| self.stride > 1) {
            if let Part::Text { starts_line, .. } = first {
                *starts_line = true;
            }
        }
        self.kept.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sampled(text: &str) -> String {
        let mut sample = Sample::new(100, 2000);
        sample.add(Part::Text { text: text.into(), starts_line: false });
        let text_of = |part| if let Part::Text { text, .. } = part { text } else { unreachable!() };
        sample.finish().map(text_of).collect()
    }

    #[test]
    fn a_short_text_is_kept_whole() {
        let text = "Zürich, Łódź ".repeat(150);
        assert_eq!(sampled(&text), text);
    }

    #[test]
    fn each_part_of_a_long_text_has_its_share() {
        let kept = sampled(&["a ".repeat(100_000), "b ".repeat(300_000)].concat());
        let share = kept.matches('b').count() as f64 / (kept.len() / 2) as f64;
        assert!((1900..4200).contains(&kept.len()) && (share - 0.75).abs() < 0.06, "{} {share}", kept.len());
    }
}
