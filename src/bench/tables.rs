//! The sizes that the GPU's tables are timed at, and their printing.

use serde::{Deserialize, Serialize};

use super::DECODER_BLOCK;

const TOKENS: [usize; 14] = [1, 2, 4, 8, 16, 24, 32, 48, 64, 128, 256, 512, 1024, 2048];
/// Qwen3-30B-A3B's: the chosen and all, and a gate's outputs and inputs.
const EXPERTS: ([usize; 2], (usize, usize)) = ([8, 128], (768, 2048));

/// The sizes of a run. The Python peers take them as JSON.
#[derive(Serialize, Deserialize)]
pub struct Scale {
    /// The counts to time.
    pub tokens: Vec<usize>,
    /// Of each timing, whose median counts.
    pub samples: usize,
    /// The outputs and the inputs of each of the block's calls.
    pub(super) block: Vec<(Vec<usize>, usize)>,
    pub(super) experts: ([usize; 2], (usize, usize)),
    /// For each call, the bytes of distinct weights to cycle through.
    pub(super) working_set: usize,
}

impl Scale {
    /// A trial is tiny, and shows only that the benchmark works.
    pub fn new(is_trial: bool) -> Self {
        let shrink = if is_trial { 64 } else { 1 };
        let call = |(outputs, k): (&[usize], usize)| (outputs.iter().map(|n| n / shrink).collect(), k / shrink);
        Self {
            tokens: if is_trial { vec![1, 17] } else { TOKENS.into() },
            samples: if is_trial { 1 } else { 5 },
            block: DECODER_BLOCK.map(call).into(),
            experts: if is_trial { ([2, 4], (64, 64)) } else { EXPERTS },
            working_set: if is_trial { 1 << 10 } else { 384 << 20 },
        }
    }
}

/// Markdown tables in microseconds, from each cell's table, column, tokens and seconds.
pub fn markdown_tables(cells: &[(&str, &str, usize, f64)]) -> String {
    let mut text = String::new();
    for table in distinct(cells.iter().map(|cell| cell.0)) {
        let own = || cells.iter().filter(|cell| cell.0 == table);
        let columns = distinct(own().map(|cell| cell.1));
        text += &format!(
            "\n{table}, µs in bf16:\n\n| Tokens | {} |\n|---|{}\n",
            columns.join(" | "),
            "---|".repeat(columns.len())
        );
        for tokens in distinct(own().map(|cell| cell.2)) {
            let cell = |&column: &&str| {
                let found = own().find(|cell| (cell.1, cell.2) == (column, tokens));
                found.map_or(" |".into(), |cell| format!(" {:.1} |", 1e6 * cell.3))
            };
            text += &format!("| {tokens} |{}\n", columns.iter().map(cell).collect::<String>());
        }
    }
    text
}

/// In the order in which they first come.
fn distinct<T: PartialEq>(values: impl Iterator<Item = T>) -> Vec<T> {
    values.fold(Vec::new(), |mut seen, value| {
        seen.extend((!seen.contains(&value)).then_some(value));
        seen
    })
}
