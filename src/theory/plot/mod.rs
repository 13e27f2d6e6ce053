//! The paper's figures, as SVG files.

mod axis;
mod chart;
mod gains;
mod layer;
mod regions;

use std::fs;
use std::path::{Path, PathBuf};

use self::chart::Figure;
use super::Analysis;
use crate::error::ensure;
use crate::format::atomic;
use crate::{Error, Result};

/// A folder to draw the paper's figures in. A figure replaces an earlier one of the same name.
///
/// ```no_run
/// use watersic::encode::LayerFile;
/// use watersic::theory::{Analysis, Figures};
///
/// let (weights, covariance) = LayerFile::open("layers.safetensors")?.load("mlp.up")?;
/// let analysis = Analysis::new("mlp.up", &weights, &covariance)?;
/// let figures = Figures::create("plots")?;
/// figures.draw_layer(&analysis)?;
/// figures.draw_overview(&[analysis])?;
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Figures {
    folder: PathBuf,
}

impl Figures {
    /// Makes the folder if it is missing, and checks that it can be written to.
    pub fn create(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        ensure!(folder.is_dir() || !folder.exists(), InvalidInput, "{} is a file: name a folder", folder.display());
        fs::create_dir_all(folder)
            .and_then(|()| tempfile::tempfile_in(folder))
            .map_err(|cause| Error::io(folder, cause))?;
        Ok(Self { folder: folder.into() })
    }

    /// Writes `NAME.rate-distortion.svg`, `NAME.cholesky-diagonal.svg` and `NAME.bits-per-channel.svg`, and returns
    /// their paths. Characters that a file name should not have are percent-encoded, and a name that is too long
    /// for a file is cut and ends in its checksum.
    pub fn draw_layer(&self, analysis: &Analysis) -> Result<Vec<PathBuf>> {
        let stem = file_stem(analysis.name());
        Ok(vec![
            self.save(&format!("{stem}.rate-distortion.svg"), &layer::rate_distortion(analysis))?,
            self.save(&format!("{stem}.cholesky-diagonal.svg"), &layer::cholesky_diagonal(analysis))?,
            self.save(&format!("{stem}.bits-per-channel.svg"), &layer::bits_per_channel(analysis))?,
        ])
    }

    /// Writes `rate-gain.svg` for these layers and `decision-regions.svg`, and returns their paths.
    pub fn draw_overview(&self, analyses: &[Analysis]) -> Result<Vec<PathBuf>> {
        ensure!(!analyses.is_empty(), InvalidInput, "there are no layers to draw");
        Ok(vec![
            self.save("rate-gain.svg", &gains::by_layer(analyses))?,
            self.save("decision-regions.svg", &regions::of_the_papers_example()?)?,
        ])
    }

    fn save(&self, name: &str, figure: &Figure) -> Result<PathBuf> {
        let (path, svg) = (self.folder.join(name), figure.to_svg()?);
        atomic::write(&path, |file| file.write_all(svg.as_bytes()).map_err(|cause| Error::io(&path, cause)))?;
        Ok(path)
    }
}

/// Different names get different stems, and no stem leaves the folder.
fn file_stem(name: &str) -> String {
    /// With the longest ending, this stays within the 255 bytes of most file systems.
    const MOST_BYTES: usize = 232;
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    let stem: String =
        name.bytes().map(|byte| if plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect();
    if stem.len() <= MOST_BYTES {
        return stem;
    }
    format!("{}~{:08x}", &stem[..MOST_BYTES - 9], crc32fast::hash(name.as_bytes()))
}
