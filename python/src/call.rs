//! The arguments of the kernels' calls, shared by the backends.
//!
//! They are raw addresses, which the package takes from arrays and tensors that it keeps alive.

use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use watersic::{Batch, FloatType};

use crate::work::exception;

/// A multiplication by [N, K] weights. `x` and `y` have the same type, and the bias is N f32 values or null.
pub struct Call {
    pub float_type: FloatType,
    pub tokens: usize,
    pub x: usize,
    pub x_stride: usize,
    pub bias: usize,
    pub y: usize,
    pub y_stride: usize,
}

impl Call {
    pub fn batch(&self) -> Batch {
        Batch::new(self.tokens).x_stride(self.x_stride).y_stride(self.y_stride)
    }

    /// For a CPU, with activations of so many bits.
    pub fn batch_of(&self, activations: usize) -> PyResult<Batch> {
        Ok(self.batch().activations(activations.try_into().map_err(exception)?))
    }
}

/// From a tuple of the fields.
impl<'py> FromPyObject<'_, 'py> for Call {
    type Error = PyErr;

    fn extract(tuple: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (name, tokens, x, x_stride, bias, y, y_stride): (PyBackedStr, _, _, _, _, _, _) = tuple.extract()?;
        Ok(Self { float_type: float_type(&name)?, tokens, x, x_stride, bias, y, y_stride })
    }
}

/// Repacked weights in the package's memory, and the shape that it has made a call's other buffers for.
#[derive(FromPyObject)]
pub struct Image(pub usize, pub usize, pub (usize, usize));

impl Image {
    /// The buffers would be of the wrong size for weights of another shape.
    pub fn ensure_shape(&self, found: (usize, usize)) -> PyResult<()> {
        let (found, expected) = (<[usize; 2]>::from(found), <[usize; 2]>::from(self.2));
        if found == expected {
            return Ok(());
        }
        Err(PyValueError::new_err(format!("the weights have shape {found:?}, but the call is for {expected:?}")))
    }
}

/// A type by its name in numpy and torch.
pub fn float_type(name: &str) -> PyResult<FloatType> {
    match name {
        "float32" => Ok(FloatType::F32),
        "float16" => Ok(FloatType::F16),
        "bfloat16" => Ok(FloatType::BF16),
        _ => Err(PyTypeError::new_err(format!("the type is {name}, not float32, float16 or bfloat16"))),
    }
}
