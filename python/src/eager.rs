//! Reads torch's tensors for the usual eager call, where the same steps in Python would take longer than the launch.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use watersic::FloatType;

use crate::call::Call;

/// What such a call needs of torch.
#[pyclass(frozen, module = "watersic._native")]
pub struct Torch {
    float_types: [(Py<PyAny>, FloatType); 3],
    #[cfg_attr(not(feature = "cuda"), expect(dead_code))]
    current_stream: Py<PyAny>,
    most_tokens: usize,
}

#[pymethods]
impl Torch {
    /// Takes float32, float16 and bfloat16. Calls of more than `most_tokens` are left to the package.
    #[new]
    fn new(types: (Py<PyAny>, Py<PyAny>, Py<PyAny>), current_stream: Py<PyAny>, most_tokens: usize) -> Self {
        let float_types = [(types.0, FloatType::F32), (types.1, FloatType::F16), (types.2, FloatType::BF16)];
        Self { float_types, current_stream, most_tokens }
    }
}

impl Torch {
    /// The call and its new output, if the operands are contiguous, on this GPU or else the CPU, and of the layer's
    /// sizes.
    pub fn prepare<'py>(
        &self,
        x: &Bound<'py, PyAny>,
        bias: Option<&Bound<'py, PyAny>>,
        (n, k): (usize, usize),
        ordinal: Option<usize>,
    ) -> PyResult<Option<(Call, Bound<'py, PyAny>)>> {
        let Some((float_type, mut shape)) = self.describe(x, ordinal)? else { return Ok(None) };
        let (inputs, tokens) = (shape.pop(), shape.iter().product::<usize>());
        if inputs != Some(k) || tokens > self.most_tokens {
            return Ok(None);
        }
        let bias = match bias {
            Some(bias) if self.describe(bias, ordinal)? != Some((FloatType::F32, vec![n])) => return Ok(None),
            Some(bias) => address(bias)?,
            None => 0,
        };
        // torch reads separate sizes sooner than one tuple of them.
        shape.push(n);
        let y = x.call_method1(intern!(x.py(), "new_empty"), PyTuple::new(x.py(), shape)?)?;
        Ok(Some((Call { float_type, tokens, x: address(x)?, x_stride: k, bias, y: address(&y)?, y_stride: n }, y)))
    }

    #[cfg(feature = "cuda")]
    pub fn stream(&self, py: Python<'_>, ordinal: usize) -> PyResult<usize> {
        self.current_stream.call1(py, (ordinal,))?.extract(py)
    }

    /// The type and the shape of a contiguous tensor of floats on this device.
    fn describe(&self, tensor: &Bound<'_, PyAny>, ordinal: Option<usize>) -> PyResult<Option<(FloatType, Vec<usize>)>> {
        let py = tensor.py();
        let dtype = tensor.getattr(intern!(py, "dtype"))?;
        let Some(&(_, float_type)) = self.float_types.iter().find(|(own, _)| own.is(&dtype)) else { return Ok(None) };
        let is_here = match ordinal {
            Some(ordinal) => tensor.call_method0(intern!(py, "get_device"))?.extract::<isize>()? == ordinal as isize,
            None => tensor.getattr(intern!(py, "is_cpu"))?.is_truthy()?,
        };
        if !is_here || !tensor.call_method0(intern!(py, "is_contiguous"))?.is_truthy()? {
            return Ok(None);
        }
        let shape = tensor.getattr(intern!(py, "shape"))?.cast_into::<PyTuple>()?;
        Ok(Some((float_type, shape.iter_borrowed().map(|size| size.extract()).collect::<PyResult<_>>()?)))
    }
}

pub fn address(tensor: &Bound<'_, PyAny>) -> PyResult<usize> {
    tensor.call_method0(intern!(tensor.py(), "data_ptr"))?.extract()
}
