//! The saved work of one step of a job.

use std::fs;
use std::path::PathBuf;

use crate::format::{FileWriter, PackedFile, Tensor};
use crate::{Error, Result};

/// Named files with checksums, each either whole or absent.
pub struct Store {
    pub folder: PathBuf,
}

impl Store {
    pub fn has(&self, name: &str) -> bool {
        self.folder.join(name).exists()
    }

    pub fn save(&self, name: &str, contents: &FileWriter) -> Result<()> {
        fs::create_dir_all(&self.folder).map_err(|cause| Error::io(&self.folder, cause))?;
        contents.save_packed(self.folder.join(name))
    }

    pub fn read<T>(&self, name: &str, read: impl FnOnce(&PackedFile) -> Result<T>) -> Result<T> {
        let advice = format_args!("saved work cannot be used; delete {} to do it again", self.folder.display());
        PackedFile::open(self.folder.join(name)).and_then(|file| read(&file)).map_err(|cause| cause.about(advice))
    }

    /// Frees the space of a file that is no longer needed.
    pub fn discard(&self, name: &str) {
        let _ = fs::remove_file(self.folder.join(name));
    }

    pub fn save_vectors<V: AsRef<[f32]>>(&self, name: &str, vectors: impl IntoIterator<Item = V>) -> Result<()> {
        let mut contents = FileWriter::new();
        for (index, vector) in vectors.into_iter().enumerate() {
            contents.add_tensor(&format!("{index:08}"), Tensor::new(&[vector.as_ref().len()], vector.as_ref())?)?;
        }
        self.save(name, &contents)
    }

    pub fn vectors(&self, name: &str) -> Result<Vec<Vec<f32>>> {
        self.read(name, |file| file.tensor_names().map(|name| file.tensor(name)?.to_f32()).collect())
    }

    /// f32 holds every token id exactly.
    pub fn save_tokens(&self, name: &str, windows: &[Vec<u32>]) -> Result<()> {
        self.save_vectors(
            name,
            windows.iter().map(|window| window.iter().map(|&token| token as f32).collect::<Vec<_>>()),
        )
    }

    pub fn tokens(&self, name: &str) -> Result<Vec<Vec<u32>>> {
        Ok(self.vectors(name)?.iter().map(|window| window.iter().map(|&token| token as u32).collect()).collect())
    }
}
