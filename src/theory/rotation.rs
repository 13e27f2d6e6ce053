//! A uniformly random rotation of the input channels.

use faer::{Mat, MatRef};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::encode::gemm::add_product;
use crate::{Result, memory};

/// An orthogonal `V` from the Haar distribution. It turns `W` into `W V`, and `Σ` into `Vᵀ Σ V`.
pub(super) struct Rotation(Mat<f64>);

impl Rotation {
    pub fn new(channels: usize, seed: u64) -> Result<Self> {
        // The Gaussian matrix, the two halves of its decomposition, and the result.
        memory::ensure_room(32 * (channels as u64).pow(2), &format!("a rotation of {channels} channels"))?;
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let decomposition = Mat::<f64>::from_fn(channels, channels, |_, _| rng.sample(StandardNormal)).qr();
        let mut basis = decomposition.compute_Q();
        // Q is uniform only once the signs of R's diagonal are fixed.
        for j in (0..channels).filter(|&j| decomposition.R()[(j, j)] < 0.0) {
            basis.col_as_slice_mut(j).iter_mut().for_each(|value| *value = -*value);
        }
        Ok(Self(basis))
    }

    pub fn of_weights(&self, weights: MatRef<'_, f64>) -> Mat<f64> {
        product(weights, self.0.as_ref())
    }

    pub fn of_covariance(&self, covariance: MatRef<'_, f64>) -> Mat<f64> {
        product(self.0.transpose(), self.of_weights(covariance).as_ref())
    }

    pub fn undo(&self, weights: MatRef<'_, f64>) -> Mat<f64> {
        product(weights, self.0.transpose())
    }
}

fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut product = Mat::zeros(left.nrows(), right.ncols());
    add_product(product.as_mut(), left, right);
    product
}
