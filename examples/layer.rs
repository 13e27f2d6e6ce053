//! One layer from end to end: calibrate, encode, save, load and multiply.
//!
//!     cargo run --release --example layer

use rand::{Rng, SeedableRng};
use watersic::cpu::CpuLayer;
use watersic::encode::{Covariance, Options, encode, measure};
use watersic::format::{FileWriter, PackedFile};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (n, k) = (1024, 512);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let mut gaussian =
        |count: usize| -> Vec<f32> { (0..count).map(|_| rng.sample(rand_distr::StandardNormal)).collect() };
    let weights = gaussian(n * k);

    // Real activations would come from the model, a batch at a time.
    let mut covariance = Covariance::new(k)?;
    for _ in 0..4 {
        covariance.add(&gaussian(512 * k))?;
    }
    let encoded = encode(&weights, &covariance, &Options::new(4.0))?;
    println!("{:#?}", measure(&weights, &covariance, &encoded.layer)?);

    let folder = tempfile::tempdir()?;
    let path = folder.path().join("packed.safetensors");
    let mut writer = FileWriter::new();
    writer.add_layer("up", &encoded.layer)?;
    writer.save_packed(&path)?;

    let layer = CpuLayer::new(&PackedFile::open(&path)?.layer("up")?)?;
    let (x, mut y) = (gaussian(k), vec![0.0_f32; n]);
    layer.matmul(&x, None, &mut y)?;
    let exact: f32 = weights.iter().zip(&x).map(|(weight, value)| weight * value).sum();
    println!("y[0] is {} by the {} kernel, and {exact} with the dense weights", y[0], layer.kernel());
    Ok(())
}
