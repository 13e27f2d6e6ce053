//! Writes a Hugging Face folder: its shards, its index and the files that go with them.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde_json::json;

use super::companions::CONFIG;
use super::companions::Companion;
use super::folder::INDEX;
use super::quantization;
use crate::format::{FileWriter, atomic};
use crate::model::text::json;
use crate::model::text::settings::Object;
use crate::{Error, Result};

/// A shard's sources are all mapped while it is written, so this bounds the memory too.
pub const SHARD_BYTES: u64 = 2_000_000_000;

/// What goes into a folder.
pub struct Layout {
    pub config: Object,
    pub companions: BTreeMap<String, Companion>,
    /// Each tensor's size in bytes.
    pub tensors: BTreeMap<String, usize>,
    pub shard_bytes: u64,
}

impl Layout {
    /// Writes the folder and returns its size. `add` puts one tensor into its shard, for which `open` makes a reader.
    pub fn write<R>(
        &self,
        folder: &Path,
        open: impl Fn() -> Result<R>,
        add: impl Fn(&R, &str, &mut FileWriter) -> Result<()>,
    ) -> Result<u64> {
        let shards = self.shards();
        let (mut weight_map, mut size) = (BTreeMap::new(), 0);
        for (index, names) in shards.iter().enumerate() {
            let file = format!("model-{:05}-of-{:05}.safetensors", index + 1, shards.len());
            let (reader, mut writer) = (open()?, FileWriter::new());
            names.iter().try_for_each(|name| add(&reader, name, &mut writer))?;
            match self.config.contains_key(quantization::KEY) {
                true => writer.save_packed(folder.join(&file))?,
                false => writer.save_plain(folder.join(&file))?,
            }
            size += fs::metadata(folder.join(&file)).map_err(|cause| Error::io(folder, cause))?.len();
            weight_map.extend(names.iter().map(|&name| (name, file.clone())));
        }
        let mut put = |name: &str, bytes: &[u8]| {
            let path = folder.join(name);
            let io = |cause| Error::io(&path, cause);
            size += bytes.len() as u64;
            fs::create_dir_all(path.parent().unwrap_or(folder)).map_err(io)?;
            atomic::write(&path, |file| file.write_all(bytes).map_err(io))
        };
        let index = json!({"metadata": {"total_size": self.tensors.values().sum::<usize>()}, "weight_map": weight_map});
        put(INDEX, format!("{index:#}\n").as_bytes())?;
        put(CONFIG, json::to_text(&self.config).as_bytes())?;
        self.companions.iter().try_for_each(|(name, file)| put(name, &file.bytes()?))?;
        Ok(size)
    }

    /// A layer's bias stays in the shard of its weights.
    fn shards(&self) -> Vec<Vec<&str>> {
        fn module(name: &str) -> &str {
            name.rsplit_once('.').map_or(name, |(module, _)| module)
        }
        let tensors: Vec<_> = self.tensors.iter().collect();
        let (mut shards, mut filled) = (Vec::<Vec<&str>>::new(), 0);
        for group in tensors.chunk_by(|a, b| module(a.0) == module(b.0)) {
            let (names, bytes) = (
                group.iter().map(|(name, _)| name.as_str()),
                group.iter().map(|(_, bytes)| **bytes as u64).sum::<u64>(),
            );
            match shards.last_mut() {
                Some(shard) if filled + bytes <= self.shard_bytes => shard.extend(names),
                _ => {
                    shards.push(names.collect());
                    filled = 0;
                }
            }
            filled += bytes;
        }
        shards
    }
}
