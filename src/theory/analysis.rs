//! What each rate buys on one layer, under the paper's schemes and this crate's codebooks.

use std::collections::BTreeMap;
use std::fmt;

use faer::Mat;

use super::innovations::Innovations;
use super::rotation::Rotation;
use super::search::Search;
use super::{Point, Problem, Scheme, Shaping, Spectrum};
use crate::encode::checks::count_rows;
use crate::encode::measure::{gap, relative_error};
use crate::encode::{Covariance, Options, Warning, encode};
use crate::{Codebook, Result, memory};

/// The rate at which each channel's bits are kept.
pub(super) const PROFILE_RATE: f64 = 4.0;
/// The rate out of which gains are counted: the most that the encoder offers.
pub(super) const GAIN_RATE: f64 = 8.0;
const ROTATION_SEED: u64 = 0;

/// A rate-distortion curve of an [`Analysis`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Curve {
    /// The limit, by [`Spectrum::of_layer`].
    Waterfilling,
    /// [`Scheme::watersic`] with entropy coding.
    WaterSicEntropy,
    /// [`Scheme::watersic`] with rectangular shaping.
    WaterSicRect,
    /// [`Scheme::gptq`] with entropy coding.
    GptqEntropy,
    /// [`Scheme::gptq`] with rectangular shaping.
    GptqRect,
    /// [`Scheme::trellis`] with entropy coding.
    TrellisEntropy,
    /// A packed layer with [`Codebook::Int`].
    Int,
    /// A packed layer with [`Codebook::Trellis`].
    Trellis,
    /// A packed layer with [`Codebook::Window`].
    Window,
}

impl Curve {
    /// Every curve.
    pub const ALL: &[Self] = &[
        Self::Waterfilling,
        Self::WaterSicEntropy,
        Self::WaterSicRect,
        Self::GptqEntropy,
        Self::GptqRect,
        Self::TrellisEntropy,
        Self::Int,
        Self::Trellis,
        Self::Window,
    ];

    /// The name used in tables and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waterfilling => "waterfilling",
            Self::WaterSicEntropy => "watersic-entropy",
            Self::WaterSicRect => "watersic-rect",
            Self::GptqEntropy => "gptq-entropy",
            Self::GptqRect => "gptq-rect",
            Self::TrellisEntropy => "trellis-entropy",
            Self::Int => Codebook::Int.name(),
            Self::Trellis => Codebook::Trellis.name(),
            Self::Window => Codebook::Window.name(),
        }
    }
}

impl fmt::Display for Curve {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl serde::Serialize for Curve {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// The bits per weight that unequal rates are predicted to save, from the covariance alone.
///
/// Each is [`Spectrum::rate_gain`] at 8 bits: the paper's AM-GM gain, kept finite where the covariance is singular.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct RateGains {
    /// Waterfilling over a quantizer that ignores the covariance.
    pub waterfilling_over_isotropic: f64,
    /// WaterSIC over GPTQ.
    pub watersic_over_gptq: f64,
    /// WaterSIC over GPTQ after a random rotation of the input.
    pub watersic_over_rotated_gptq: f64,
}

/// The measurements of one layer. It keeps no weights, and serializes as an entry of `watersic analyze --json`.
///
/// ```
/// use watersic::encode::Covariance;
/// use watersic::theory::{Analysis, Curve};
///
/// let weights: Vec<f32> = (0..512 * 16).map(|i| ((i * i) as f32).sin()).collect();
/// let analysis = Analysis::new("layer", &weights, &Covariance::new(16)?)?;
/// for &point in analysis.curve(Curve::Trellis) {
///     println!("{:.2} bits: {:.1}% output error", point.rate, 100.0 * analysis.relative_error(point));
/// }
/// # Ok::<(), watersic::Error>(())
/// ```
#[derive(Clone, Debug, serde::Serialize)]
pub struct Analysis {
    name: String,
    shape: [usize; 2],
    singular: bool,
    curves: BTreeMap<Curve, Vec<Point>>,
    rate_gains: RateGains,
    #[serde(skip)]
    pub(super) details: Details,
}

/// What the figures and the methods need, and the JSON leaves out.
#[derive(Clone, Debug)]
pub(super) struct Details {
    pub spectrum: Spectrum,
    /// The distortion of all-zero weights.
    signal: f64,
    warnings: Vec<Warning>,
    /// `U_kk²` as given, in a random basis, and as predicted for one.
    pub diagonal: Vec<f64>,
    pub rotated_diagonal: Vec<f64>,
    pub predicted_diagonal: Vec<f64>,
    /// Each channel's bits per weight at [`PROFILE_RATE`].
    pub channel_rates: BTreeMap<Curve, Vec<f64>>,
}

impl Analysis {
    /// The bits per weight that each curve's points aim at.
    pub const RATES: &[f64] = &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0];

    /// Measures every [`Curve`] for `weights`, [N, K] in row-major order, where K is the size of `covariance`.
    pub fn new(name: &str, weights: &[f32], covariance: &Covariance) -> Result<Self> {
        Self::with_progress(name, weights, covariance, |_| ())
    }

    /// As [`Analysis::new`], telling `progress` the share of the work that is done after each point.
    pub fn with_progress(
        name: &str,
        weights: &[f32],
        covariance: &Covariance,
        mut progress: impl FnMut(f64),
    ) -> Result<Self> {
        Self::measure(name, weights, covariance, &mut progress)
            .map_err(|cause| cause.about(format_args!("layer `{name}`")))
    }

    fn measure(name: &str, weights: &[f32], covariance: &Covariance, progress: &mut dyn FnMut(f64)) -> Result<Self> {
        let k = covariance.channels();
        let n = count_rows(weights, k)?;
        // The factor stays while the rotation is drawn, and the f64 weights while the encoder runs.
        memory::ensure_room(48 * (k * k) as u64 + 28 * (n * k) as u64, &format!("analyzing a {n} x {k} layer"))?;
        let problem = Problem::new(weights, covariance)?;
        let (eigenvalues, rotated_diagonal) = (Spectrum::of_covariance(covariance)?, rotated_diagonal(covariance)?);
        let rate_gains = RateGains {
            waterfilling_over_isotropic: eigenvalues.rate_gain(GAIN_RATE),
            watersic_over_gptq: Spectrum::new(problem.cholesky_diagonal())?.rate_gain(GAIN_RATE),
            watersic_over_rotated_gptq: Spectrum::new(&rotated_diagonal)?.rate_gain(GAIN_RATE),
        };
        let mut details = Details {
            spectrum: Spectrum::of_layer(weights, covariance)?,
            signal: problem.distortion(&vec![0.0_f32; n * k])?,
            warnings: Vec::new(),
            diagonal: problem.cholesky_diagonal().into(),
            rotated_diagonal,
            predicted_diagonal: eigenvalues.random_basis_diagonal(),
            channel_rates: BTreeMap::new(),
        };

        let (mut curves, mut done) = (BTreeMap::new(), 0);
        for &curve in Curve::ALL {
            let mut recipe = Recipe::of(curve, &problem);
            let mut points = Vec::new();
            // The search's model of the rate is best at high rate, and it carries its corrections downwards.
            for &rate in Self::RATES.iter().rev() {
                let (point, channel_rates) = match &mut recipe {
                    Recipe::Limit => (Point { rate, distortion: details.spectrum.waterfilling(rate) }, None),
                    Recipe::Shaped(search) => {
                        let (quantized, point) = search.find(rate)?;
                        (point, (rate == PROFILE_RATE).then(|| quantized.channel_rates(search.shaping)))
                    }
                    Recipe::Packed(codebook) => {
                        let encoded =
                            encode(weights, covariance, &Options::new(rate).codebook(*codebook).shrink(false))?;
                        // A missed rate shows in the point itself.
                        details.warnings = encoded.warnings;
                        details.warnings.retain(|warning| !matches!(warning, Warning::RateMissed { .. }));
                        let (layer, distortion) = (&encoded.layer, problem.distortion(&encoded.layer.dequantize()?)?);
                        let widths = || layer.channel_widths().into_iter().map(f64::from).collect();
                        (Point { rate: layer.bits_per_weight(), distortion }, (rate == PROFILE_RATE).then(widths))
                    }
                };
                points.insert(0, point);
                details.channel_rates.extend(channel_rates.map(|rates| (curve, rates)));
                done += 1;
                progress(f64::from(done) / (Curve::ALL.len() * Self::RATES.len()) as f64);
            }
            curves.insert(curve, points);
        }
        Ok(Self { name: name.into(), shape: [n, k], singular: problem.is_singular(), curves, rate_gains, details })
    }

    /// The layer's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// N and K.
    pub fn shape(&self) -> (usize, usize) {
        self.shape.into()
    }

    /// As [`Problem::is_singular`].
    pub fn is_singular(&self) -> bool {
        self.singular
    }

    /// One point for each of [`Analysis::RATES`], at the nearest rate that the scheme reached.
    pub fn curve(&self, curve: Curve) -> &[Point] {
        &self.curves[&curve]
    }

    /// `½·log2(distortion / limit)` at the point's own rate, as in [`Report::gap`](crate::encode::Report::gap).
    pub fn gap(&self, point: Point) -> Option<f64> {
        gap(point.distortion, self.details.spectrum.waterfilling(point.rate))
    }

    /// The RMS error of the layer's output at this point, over the RMS of the output.
    pub fn relative_error(&self, point: Point) -> f64 {
        relative_error(point.distortion, self.details.signal)
    }

    /// The predicted gains.
    pub fn rate_gains(&self) -> RateGains {
        self.rate_gains.clone()
    }

    /// What the user should be told about the calibration.
    pub fn warnings(&self) -> &[Warning] {
        &self.details.warnings
    }
}

enum Recipe<'a> {
    Limit,
    Shaped(Search<'a>),
    Packed(Codebook),
}

impl<'a> Recipe<'a> {
    fn of(curve: Curve, problem: &'a Problem<'a>) -> Self {
        let shaped = |scheme, shaping| Self::Shaped(Search::new(problem, scheme, shaping));
        match curve {
            Curve::Waterfilling => Self::Limit,
            Curve::WaterSicEntropy => shaped(Scheme::watersic(), Shaping::Entropy),
            Curve::WaterSicRect => shaped(Scheme::watersic(), Shaping::Rectangular),
            Curve::GptqEntropy => shaped(Scheme::gptq(), Shaping::Entropy),
            Curve::GptqRect => shaped(Scheme::gptq(), Shaping::Rectangular),
            Curve::TrellisEntropy => shaped(Scheme::trellis(), Shaping::Entropy),
            Curve::Int => Self::Packed(Codebook::Int),
            Curve::Trellis => Self::Packed(Codebook::Trellis),
            Curve::Window => Self::Packed(Codebook::Window),
        }
    }
}

fn rotated_diagonal(covariance: &Covariance) -> Result<Vec<f64>> {
    let k = covariance.channels();
    let rotated = Rotation::new(k, ROTATION_SEED)?.of_covariance(Mat::from_fn(k, k, covariance.effective()).as_ref());
    Ok(Innovations::new(rotated.as_ref(), |_| 0.0)?.energies)
}
