//! constriction's range coder behind one interface for both directions.

use constriction::stream::model::{DefaultContiguousCategoricalEntropyModel, DefaultUniformModel};
use constriction::stream::queue::{DefaultRangeDecoder, DefaultRangeEncoder};
use constriction::stream::{Decode, Encode};
use constriction::{Pos, UnwrapInfallible};

/// The probability of each symbol, none of them zero.
pub(super) type Table = DefaultContiguousCategoricalEntropyModel;

/// The coder's probabilities have 24 bits, so a uniform choice is split into digits of this many to stay exact.
const DIGIT_BITS: u32 = 12;

/// A writer stores the value that it is given and returns it. A reader ignores that value and returns the stored
/// one. Each layout is thus written once, and the two directions cannot drift apart.
pub(super) trait Coder {
    fn symbol(&mut self, value: usize, table: &Table) -> usize;

    /// One of `count` equally likely values, where `count` is at least two and fits a digit.
    fn digit(&mut self, value: u32, count: u32) -> u32;

    /// One of `count` equally likely values.
    #[inline]
    fn below(&mut self, value: u32, count: u32) -> u32 {
        let low_bits = (u32::BITS - (count - 1).leading_zeros()).saturating_sub(DIGIT_BITS);
        let high = if count > 1 { self.digit(value >> low_bits, ((count - 1) >> low_bits) + 1) } else { 0 };
        high << low_bits | self.bits(value.into(), low_bits) as u32
    }

    /// The lowest `count` bits of `value`.
    #[inline]
    fn bits(&mut self, value: u64, count: u32) -> u64 {
        let (mut result, mut shift) = (0, 0);
        while shift < count {
            let size = 1 << DIGIT_BITS.min(count - shift);
            result |= u64::from(self.digit((value >> shift) as u32 & (size - 1), size)) << shift;
            shift += DIGIT_BITS;
        }
        result
    }

    fn choice<T: Copy + PartialEq>(&mut self, value: T, options: &[T]) -> T {
        let index = options.iter().position(|&option| option == value).expect("every option is listed");
        options[self.digit(index as u32, options.len() as u32) as usize]
    }
}

pub(super) struct Writer(DefaultRangeEncoder);

impl Writer {
    pub fn new() -> Self {
        Self(DefaultRangeEncoder::new())
    }

    /// To a fraction of a bit.
    pub fn bits_written(&self) -> f64 {
        let (words, state) = self.0.pos();
        32.0 * words as f64 + 64.0 - (state.range().get() as f64).log2()
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.into_compressed().unwrap_infallible().into_iter().flat_map(u32::to_le_bytes).collect()
    }
}

impl Coder for Writer {
    #[inline]
    fn symbol(&mut self, value: usize, table: &Table) -> usize {
        self.0.encode_symbol(value, table).expect("tables cover every code up to the largest");
        value
    }

    #[inline]
    fn digit(&mut self, value: u32, count: u32) -> u32 {
        self.0.encode_symbol(value as usize, DefaultUniformModel::new(count as usize)).expect("digits are in range");
        value
    }
}

/// Past an invalid symbol it returns zeros, and remembers that it failed.
pub(super) struct Reader {
    decoder: DefaultRangeDecoder,
    failed: bool,
}

impl Reader {
    pub fn new(bytes: &[u8]) -> Self {
        let words: Vec<u32> = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        Self { decoder: DefaultRangeDecoder::from_compressed(words).unwrap_infallible(), failed: false }
    }

    pub fn has_failed(&self) -> bool {
        self.failed
    }
}

impl Coder for Reader {
    fn symbol(&mut self, _: usize, table: &Table) -> usize {
        self.decoder.decode_symbol(table).inspect_err(|_| self.failed = true).unwrap_or(0)
    }

    fn digit(&mut self, _: u32, count: u32) -> u32 {
        let model = DefaultUniformModel::new(count as usize);
        self.decoder.decode_symbol(model).inspect_err(|_| self.failed = true).unwrap_or(0) as u32
    }
}

/// An integer's first four significant bits and its length. Its other bits are taken to be uniform.
#[derive(Clone, Copy)]
pub(super) struct Token(pub usize);

impl Token {
    /// Enough for integers below 2^28.
    pub const COUNT: usize = 208;

    #[inline]
    pub fn of(value: u32) -> Self {
        let low_bits = (value | 8).ilog2() - 3;
        Self((8 * low_bits + (value >> low_bits)) as usize)
    }

    #[inline]
    pub fn low_bits(self) -> u32 {
        (self.0 as u32 / 8).saturating_sub(1)
    }

    /// The least integer that has this token.
    #[inline]
    pub fn first(self) -> u32 {
        (self.0 as u32 - 8 * self.low_bits()) << self.low_bits()
    }
}

/// Symbol counts that start from a prior and grow with what has been coded, so that no table has to be sent.
pub(super) struct Adaptive {
    pub counts: Vec<f64>,
}

impl Adaptive {
    pub fn for_integers() -> Self {
        Self { counts: vec![0.05; Token::COUNT] }
    }

    pub fn symbol(&mut self, coder: &mut impl Coder, value: usize) -> usize {
        let value = coder.symbol(value, &table(&self.counts));
        self.counts[value] += 1.0;
        value
    }

    pub fn integer(&mut self, coder: &mut impl Coder, value: u32) -> u32 {
        let token = Token(self.symbol(coder, Token::of(value).0));
        token.first() | coder.bits(value.into(), token.low_bits()) as u32
    }
}

pub(super) fn table(counts: &[f64]) -> Table {
    Table::from_floating_point_probabilities_fast(counts, None).expect("counts are finite, with a positive sum")
}
