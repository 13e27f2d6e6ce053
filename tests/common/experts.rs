//! Random experts, and their sum in f64.

use rand::Rng;
use watersic::{Activation, Codebook, Expert, PackedLayer};

use super::{exact_product, gaussian, random_layer, rng};

pub const ACTIVATIONS: [Activation; 5] = [
    Activation::Silu,
    Activation::Gelu,
    Activation::GeluTanh,
    Activation::SquaredRelu,
    Activation::ClampedSilu { slope: 1.702, limit: 1.5, offset: 1.0 },
];

pub struct Owned {
    /// The gate if there is one, `up` and `down`.
    pub layers: Vec<PackedLayer>,
    pub biases: [Option<Vec<f32>>; 2],
}

pub struct Mixture {
    pub experts: Vec<Owned>,
    pub activation: Activation,
    pub features: usize,
}

/// The ids and the weights of a call.
pub type Routes = (Vec<i32>, Vec<f32>);

impl Mixture {
    /// Each expert has other widths, and every other one has biases.
    pub fn new(codebook: Codebook, count: usize, [features, intermediate]: [usize; 2], is_gated: bool) -> Self {
        const WIDTHS: [&[u8]; 4] = [&[4], &[0, 1, 2, 3, 4, 5, 6, 7, 8], &[2, 3], &[4, 5, 8]];
        let expert = |number: usize| {
            let seed = 10 * number as u64;
            let layer =
                |place: usize, n, k| random_layer(seed + place as u64, codebook, n, k, WIDTHS[(number + place) % 4]);
            let mut layers: Vec<_> =
                (usize::from(!is_gated)..2).map(|place| layer(place, intermediate, features)).collect();
            let biases =
                [layers.len() * intermediate, features].map(|len| (number % 2 == 1).then(|| gaussian(seed, len)));
            layers.push(layer(2, features, intermediate));
            Owned { layers, biases }
        };
        Self { experts: (0..count).map(expert).collect(), activation: Activation::Silu, features }
    }

    pub fn borrowed(&self) -> Vec<Expert<'_>> {
        self.experts.iter().map(Owned::borrowed).collect()
    }

    /// Tokens that give the first layer outputs of about one, where the activations differ most.
    pub fn tokens(&self, seed: u64, count: usize) -> Vec<f32> {
        let weights = self.experts[0].layers[0].dequantize().unwrap();
        let row_energy =
            weights.iter().map(|weight| weight * weight).sum::<f32>() / (weights.len() / self.features) as f32;
        gaussian(seed, count * self.features).iter().map(|value| value / row_energy.sqrt()).collect()
    }

    /// Any ids, with repeats within a token, and some that are no expert's.
    pub fn routes(&self, seed: u64, pairs: usize) -> Routes {
        let (mut rng, count) = (rng(seed), self.experts.len() as i32);
        let id = |pair: usize| {
            if pair % 7 == 5 { [-1, count, i32::MIN, i32::MAX][pair % 4] } else { rng.random_range(0..count) }
        };
        let ids: Vec<i32> = (0..pairs).map(id).collect();
        let weights = ids.iter().map(|id| if (0..count).contains(id) { rng.random_range(0.1..1.0) } else { f32::NAN });
        let weights = weights.collect();
        (ids, weights)
    }

    pub fn exact(&self, x: &[f32], (ids, weights): &Routes) -> Vec<f64> {
        let (mut y, chosen) = (vec![0.0; x.len()], ids.len() / (x.len() / self.features));
        for (number, expert) in (0..).zip(&self.experts) {
            let pairs: Vec<usize> = (0..ids.len()).filter(|&pair| ids[pair] == number).collect();
            let row = |pair: usize| pair / chosen * self.features..(pair / chosen + 1) * self.features;
            let inputs: Vec<f32> = pairs.iter().flat_map(|&pair| &x[row(pair)]).copied().collect();
            for (&pair, output) in pairs.iter().zip(expert.exact(&inputs, self.activation).chunks(self.features)) {
                y[row(pair)].iter_mut().zip(output).for_each(|(sum, term)| *sum += f64::from(weights[pair]) * term);
            }
        }
        y
    }
}

impl Owned {
    fn borrowed(&self) -> Expert<'_> {
        let [gate @ .., up, down] = &self.layers[..] else { unreachable!() };
        Expert::new(gate.first(), up, down).biases(self.biases[0].as_deref(), self.biases[1].as_deref())
    }

    fn exact(&self, x: &[f32], activation: Activation) -> Vec<f64> {
        let (down, inner) = self.layers.split_last().unwrap();
        let bias = |place: usize| self.biases[0].as_ref().map(|bias| &bias[place * down.in_features()..]);
        let outputs: Vec<_> =
            inner.iter().enumerate().map(|(place, layer)| exact_product(layer, x, bias(place))).collect();
        let value = |index: usize| activate(activation, outputs[0][index], outputs.get(1).map(|ups| ups[index])) as f32;
        exact_product(down, &(0..outputs[0].len()).map(value).collect::<Vec<_>>(), self.biases[1].as_deref())
    }
}

fn activate(activation: Activation, gate: f64, up: Option<f64>) -> f64 {
    let sigmoid = |value: f64| 1.0 / (1.0 + (-value).exp());
    let value = match activation {
        Activation::Silu => gate * sigmoid(gate),
        Activation::Gelu => gate * (1.0 + libm::erf(gate / 2_f64.sqrt())) / 2.0,
        Activation::GeluTanh => {
            gate * (1.0 + ((2.0 / std::f64::consts::PI).sqrt() * (gate + 0.044715 * gate.powi(3))).tanh()) / 2.0
        }
        Activation::SquaredRelu => gate.max(0.0).powi(2),
        Activation::ClampedSilu { slope, limit, offset } => {
            let [slope, limit, offset] = [slope, limit, offset].map(f64::from);
            let gate = gate.min(limit);
            return gate * sigmoid(slope * gate) * up.map_or(1.0, |up| up.clamp(-limit, limit) + offset);
        }
        other => unreachable!("{other:?}"),
    };
    value * up.unwrap_or(1.0)
}
