//! Writes a Hugging Face folder: its shards, its index and the files that go with them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::companions::CONFIG;
use super::companions::Companion;
use super::folder::{INDEX, NAMED_WEIGHTS, SINGLE_FILE};
use super::quantization;
use crate::format::readers::Readers;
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
    /// Who may read the source.
    pub readers: Readers,
}

/// Those who can read a model at `path`, whose weights are in `files`.
pub fn readers_of(path: &Path, files: &[PathBuf]) -> Readers {
    let own = Readers::default().and_of(path).and_of(&path.join(CONFIG));
    // An adapter's files lie in a folder of their own.
    let folders = files.iter().filter(|file| file.ends_with(super::adapter::WEIGHTS)).filter_map(|file| file.parent());
    files.iter().map(PathBuf::as_path).chain(folders).fold(own, Readers::and_of)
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
            let numbered = format!("model-{:05}-of-{:05}.safetensors", index + 1, shards.len());
            let file = if shards.len() == 1 { SINGLE_FILE.into() } else { numbered };
            let (reader, mut writer) = (open()?, FileWriter::new());
            writer.readers = self.readers;
            names.iter().try_for_each(|name| add(&reader, name, &mut writer))?;
            match self.config.contains_key(quantization::KEY) {
                true => writer.save_packed(folder.join(&file))?,
                false => writer.save_plain(folder.join(&file))?,
            }
            size += fs::metadata(folder.join(&file)).map_err(|cause| Error::io(folder, cause))?.len();
            weight_map.extend(names.iter().map(|&name| (name, file.clone())));
        }
        let mut put = |name: &str, bytes: &[u8], readers: Readers| {
            let path = folder.join(name);
            let io = |cause| Error::io(&path, cause);
            size += bytes.len() as u64;
            fs::create_dir_all(path.parent().unwrap_or(folder)).map_err(io)?;
            atomic::write_for(readers, &path, |file| file.write_all(bytes).map_err(io))
        };
        let index = json!({"metadata": {"total_size": self.tensors.values().sum::<usize>()}, "weight_map": weight_map});
        if shards.len() > 1 {
            put(INDEX, format!("{index:#}\n").as_bytes(), self.readers)?;
        }
        let mut config = self.config.clone();
        config.shift_remove(NAMED_WEIGHTS);
        put(CONFIG, json::to_text(&config).as_bytes(), self.readers)?;
        for (name, file) in &self.companions {
            put(name, &file.bytes()?, if let Companion::Copied(_, readers) = file { *readers } else { self.readers })?;
        }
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
