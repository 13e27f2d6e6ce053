//! The processes that share a job. All take the same steps, and only the first writes.

use rayon::prelude::*;

use crate::error::error;
use crate::{PackedLayer, Result};

pub trait Team {
    fn rank(&self) -> usize;

    fn size(&self) -> usize;

    /// Waits for all members, and returns what each gave, by rank.
    fn gather(&self, own: Vec<Vec<u8>>) -> Result<Vec<Vec<Vec<u8>>>>;
}

pub struct Alone;

impl Team for Alone {
    fn rank(&self) -> usize {
        0
    }

    fn size(&self) -> usize {
        1
    }

    fn gather(&self, own: Vec<Vec<u8>>) -> Result<Vec<Vec<Vec<u8>>>> {
        Ok(vec![own])
    }
}

/// A packed layer, and the warnings about it.
pub type Outcome = (PackedLayer, Vec<String>);

impl dyn Team + '_ {
    pub fn leads(&self) -> bool {
        self.rank() == 0
    }

    /// Has the first member save something, which all can read afterwards.
    pub fn save(&self, save: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.leads() {
            save()?;
        }
        self.gather(Vec::new()).map(drop)
    }

    /// Deals `count` layers out, and gives every member all of the results. `load` runs on the calling thread.
    pub fn encode<T: Send>(
        &self,
        count: usize,
        load: impl Fn(usize) -> Result<T>,
        encode: impl Fn(usize, T) -> Result<Outcome> + Sync,
    ) -> Result<Vec<Outcome>> {
        let size = self.size();
        let loaded = (self.rank()..count).step_by(size).map(|index| Ok((index, load(index)?)));
        let loaded = loaded.collect::<Result<Vec<_>>>()?;
        let own = loaded.into_par_iter().map(|(index, input)| encode(index, input)).collect::<Result<Vec<_>>>()?;
        if size == 1 {
            return Ok(own);
        }

        let parts = own.iter().flat_map(|(layer, warnings)| [layer.as_bytes().to_vec(), warnings.join("\n").into()]);
        let all = self.gather(parts.collect())?;
        let receive = |index: usize| {
            let (owner, turn) = (index % size, index / size);
            let parts = all.get(owner).and_then(|parts| parts.get(2 * turn..2 * turn + 2));
            let parts = parts.ok_or_else(|| error!(InvalidInput, "rank {owner} is at work on another job"))?;
            let warnings = String::from_utf8_lossy(&parts[1]).lines().map(String::from).collect();
            Ok((PackedLayer::from_bytes(parts[0].clone())?, warnings))
        };
        (0..count).map(receive).collect()
    }
}
