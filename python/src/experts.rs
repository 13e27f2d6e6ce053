//! Mixtures of experts, on raw addresses.

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use watersic::half::{bf16, f16};
use watersic::{Activation, Batch, Element, Expert, FloatType, cpu};

use crate::call::{Call, Image, float_type};
use crate::cpu::{input, operands, output, with_element};
use crate::layer::{PackedLayer, read_all};
use crate::pages::on_huge_pages;
use crate::work::{exception, run};

/// The fields of the package's `Expert`.
pub type Given =
    (Option<Py<PackedLayer>>, Py<PackedLayer>, Py<PackedLayer>, Option<PyBuffer<f32>>, Option<PyBuffer<f32>>);

/// The choices of each token, the address of the ids and the size of one, and the type and the address of the weights.
#[derive(FromPyObject)]
pub struct Routes(pub usize, pub usize, pub usize, pub String, pub usize);

#[derive(FromPyObject)]
pub enum Function {
    Named(String),
    Clamped(f32, f32, f32),
}

impl Function {
    fn activation(self) -> PyResult<Activation> {
        let name = match self {
            Self::Clamped(slope, limit, offset) => return Ok(Activation::ClampedSilu { slope, limit, offset }),
            Self::Named(name) => name,
        };
        match name.as_str() {
            "silu" => Ok(Activation::Silu),
            "gelu" => Ok(Activation::Gelu),
            "gelu_tanh" => Ok(Activation::GeluTanh),
            "relu2" => Ok(Activation::SquaredRelu),
            _ => Err(PyValueError::new_err(format!(
                "there is no activation `{name}`: use silu, gelu, gelu_tanh, relu2 or a ClampedSilu"
            ))),
        }
    }
}

/// Lends the experts to `repack`, which runs without the GIL.
pub fn with_experts<T: Send>(
    py: Python<'_>,
    given: Vec<Given>,
    function: Function,
    repack: impl FnOnce(&[Expert<'_>], Activation) -> watersic::Result<T> + Send,
) -> PyResult<T> {
    let (activation, mut layers, mut others) = (function.activation()?, Vec::new(), Vec::new());
    for (gate, up, down, inner_bias, down_bias) in given {
        let copy = |bias: Option<PyBuffer<f32>>| bias.map(|bias| bias.to_vec(py)).transpose();
        others.push((gate.is_some(), copy(inner_bias)?, copy(down_bias)?));
        layers.extend(gate.into_iter().chain([up, down]));
    }
    run(py, || {
        read_all(&layers, |mut layers| {
            let experts = others.iter().map(|(is_gated, inner_bias, down_bias)| {
                let own;
                (own, layers) = layers.split_at(2 + usize::from(*is_gated));
                let expert = Expert::new(is_gated.then_some(own[0]), own[own.len() - 2], own[own.len() - 1]);
                expert.biases(inner_bias.as_deref(), down_bias.as_deref())
            });
            repack(&experts.collect::<Vec<_>>(), activation)
        })
    })
}

/// Experts in memory of their own, for numpy.
#[pyclass(frozen, module = "watersic._native")]
pub struct CpuExperts(cpu::CpuExperts<'static>);

#[pymethods]
impl CpuExperts {
    #[new]
    fn new(py: Python<'_>, experts: Vec<Given>, activation: Function) -> PyResult<Self> {
        with_experts(py, experts, activation, cpu::CpuExperts::new).map(Self)
    }

    #[getter]
    fn resident_bytes(&self) -> usize {
        self.0.image().len()
    }

    /// Copies the image to `address`, which has room for `resident_bytes`.
    fn copy_to(&self, py: Python<'_>, address: usize) -> PyResult<()> {
        // SAFETY: the package has just allocated so many bytes there.
        let target = unsafe { output::<u8>(address, self.resident_bytes()) }?;
        py.detach(|| on_huge_pages(target, |target| target.copy_from_slice(self.0.image())));
        Ok(())
    }

    fn forward(&self, py: Python<'_>, call: Call, routes: Routes, activations: usize) -> PyResult<()> {
        forward(py, &self.0, &call, &routes, activations)
    }
}

#[pyfunction]
pub fn cpu_experts(py: Python<'_>, image: Image, call: Call, routes: Routes, activations: usize) -> PyResult<()> {
    // SAFETY: the package keeps so many bytes there for the length of the call.
    let experts = cpu::CpuExperts::borrowing(unsafe { input(image.0, image.1) }?).map_err(exception)?;
    image.ensure_shape((experts.features(), experts.features()))?;
    forward(py, &experts, &call, &routes, activations)
}

/// For each group, which is an expert and a number of rows, the product with one of its halves or with the transpose,
/// without a bias. `shape` is the half's, and the call's rows have no gaps.
#[pyfunction]
pub fn cpu_expert_products(
    py: Python<'_>,
    image: Image,
    groups: Vec<(usize, usize)>,
    half: usize,
    is_transposed: bool,
    call: Call,
) -> PyResult<()> {
    // SAFETY: the package keeps so many bytes there for the length of the call.
    let experts = cpu::CpuExperts::borrowing(unsafe { input(image.0, image.1) }?).map_err(exception)?;
    let (outputs, inputs) = if is_transposed { (image.2.1, image.2.0) } else { image.2 };
    with_element!(call.float_type, |T| {
        // SAFETY: the package made the call's buffers for this shape.
        let (mut x, _, mut y) = unsafe { operands::<T>(&call, (outputs, inputs)) }?;
        run(py, || {
            groups.iter().try_for_each(|&(expert, rows)| {
                let x = x.split_off(..rows * inputs).unwrap_or_default();
                let (y, layers) =
                    (y.split_off_mut(..rows * outputs).unwrap_or_default(), experts.layers(expert, half)?);
                if is_transposed {
                    layers.matmul_transposed(x, y)
                } else {
                    layers.matmul_batch(Batch::new(rows), x, None, y)
                }
            })
        })
    })
}

fn forward(
    py: Python<'_>,
    experts: &cpu::CpuExperts<'_>,
    call: &Call,
    routes: &Routes,
    activations: usize,
) -> PyResult<()> {
    let Routes(chosen, ids, id_size, ref weight_type, weights) = *routes;
    let (pairs, batch) = (call.tokens * chosen, call.batch_of(activations)?);
    // SAFETY: the package has an id of this size for each pair there.
    let ids = unsafe {
        match id_size {
            4 => input::<i32>(ids, pairs)?.to_vec(),
            _ => input::<i64>(ids, pairs)?.iter().map(|&id| i32::try_from(id).unwrap_or(-1)).collect(),
        }
    };
    let weights: Vec<f32> = with_element!(float_type(weight_type)?, |T| {
        // SAFETY: the package has a weight of this type for each pair there.
        Ok(widened(unsafe { input::<T>(weights, pairs) }?))
    })?;
    with_element!(call.float_type, |T| {
        // SAFETY: the package made the call's buffers for the shape of these experts.
        let (x, _, y) = unsafe { operands::<T>(call, (experts.features(), experts.features())) }?;
        run(py, || experts.forward(batch, x, &ids, &weights, y))
    })
}

fn widened<T: Element + Into<f32>>(values: &[T]) -> Vec<f32> {
    values.iter().map(|&value| value.into()).collect()
}
