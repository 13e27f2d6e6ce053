//! The arguments of a multiplication, shared by the backends.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use watersic::{Batch, FloatType};

/// Raw addresses, which the package takes from arrays and tensors that it has checked against the layer and that
/// it keeps alive. `x` and `y` have the same type, and the bias is N f32 values or null.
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
}

/// From a tuple of the fields, with the type by its name in numpy and torch.
impl<'py> FromPyObject<'_, 'py> for Call {
    type Error = PyErr;

    fn extract(tuple: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (name, tokens, x, x_stride, bias, y, y_stride): (String, _, _, _, _, _, _) = tuple.extract()?;
        let float_type = match name.as_str() {
            "float32" => FloatType::F32,
            "float16" => FloatType::F16,
            "bfloat16" => FloatType::BF16,
            _ => return Err(PyTypeError::new_err(format!("x is {name}, not float32, float16 or bfloat16"))),
        };
        Ok(Self { float_type, tokens, x, x_stride, bias, y, y_stride })
    }
}
