//! The CPU kernels, on raw addresses.

use std::slice;

use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;
use watersic::cpu::{CpuView, Repacker};
use watersic::half::{bf16, f16};
use watersic::{Element, FloatType};

use crate::call::{Call, Image, float_type};
use crate::eager::{self, Torch};
use crate::layer::{PackedLayer, read_all};
use crate::pages::{fresh, on_huge_pages};
use crate::work::{exception, run};

/// Evaluates `$body` with `$element` as the Rust type of a [`FloatType`].
macro_rules! with_element {
    ($float_type:expr, |$element:ident| $body:expr) => {
        with_element!(@ $float_type, $element, $body, F32 f32, F16 f16, BF16 bf16)
    };
    (@ $float_type:expr, $element:ident, $body:expr, $($name:ident $each:ty),*) => {
        match $float_type {
            $(FloatType::$name => {
                type $element = $each;
                $body
            })*
            other => Err(PyValueError::new_err(format!("{other:?} is not supported"))),
        }
    };
}
pub(crate) use with_element;

/// Weights in memory of their own, for numpy.
#[pyclass(frozen, module = "watersic._native")]
pub struct CpuLayer(watersic::cpu::CpuLayer);

#[pymethods]
impl CpuLayer {
    #[new]
    fn new(py: Python<'_>, layers: Vec<Py<PackedLayer>>) -> PyResult<Self> {
        run(py, || read_all(&layers, watersic::cpu::CpuLayer::group)).map(Self)
    }

    #[getter]
    fn resident_bytes(&self) -> usize {
        self.0.resident_bytes()
    }

    fn matmul(&self, py: Python<'_>, call: Call, activations: usize) -> PyResult<()> {
        let batch = call.batch_of(activations)?;
        with_element!(call.float_type, |T| {
            // SAFETY: the package made the call's buffers for the shape of this layer.
            let (x, bias, y) = unsafe { operands::<T>(&call, (self.0.out_features(), self.0.in_features())) }?;
            run(py, || self.0.matmul_batch(batch, x, bias, y))
        })
    }

    /// As `cpu_lookup`.
    fn lookup(&self, py: Python<'_>, ids: usize, count: usize, type_name: &str, y: usize) -> PyResult<()> {
        let rows = rows_at(ids, count, self.0.out_features())?;
        with_element!(float_type(type_name)?, |T| {
            // SAFETY: the package has just allocated a row for each id.
            let y = unsafe { output::<T>(y, count * self.0.in_features()) }?;
            run(py, || self.0.lookup(&rows, y))
        })
    }
}

/// Repacks layers into the memory whose address `allocate` returns for a number of bytes.
#[pyfunction]
pub fn cpu_repack(py: Python<'_>, layers: Vec<Py<PackedLayer>>, allocate: &Bound<'_, PyAny>) -> PyResult<()> {
    let inner: Vec<_> = layers.iter().map(|layer| &layer.get().inner).collect();
    let repacker = run(py, || Repacker::new(&inner))?;
    let bytes = repacker.image_bytes();
    // SAFETY: the package has just allocated so many bytes there.
    let image = unsafe { output::<u8>(allocate.call1((bytes,))?.extract()?, bytes) }?;
    run(py, || read_all(&layers, |_| on_huge_pages(image, |image| repacker.write(image))))
}

#[pyfunction]
pub fn cpu_matmul(py: Python<'_>, image: Image, call: Call, activations: usize) -> PyResult<()> {
    let (view, batch) = (view_of(&image)?, call.batch_of(activations)?);
    with_element!(call.float_type, |T| {
        // SAFETY: the package made the call's buffers for this shape.
        let (x, bias, y) = unsafe { operands::<T>(&call, image.2) }?;
        run(py, || view.matmul_batch(batch, x, bias, y))
    })
}

/// The product with `x`, if this is the usual eager call and `data` is still this image. Otherwise it does nothing.
#[pyfunction]
pub fn cpu_try_linear<'py>(
    torch: &Torch,
    image: Image,
    activations: usize,
    x: &Bound<'py, PyAny>,
    data: &Bound<'py, PyAny>,
    bias: Option<&Bound<'py, PyAny>>,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let py = x.py();
    if (eager::address(data)?, data.getattr(intern!(py, "nbytes"))?.extract()?) != (image.0, image.1) {
        return Ok(None);
    }
    let Some((call, y)) = torch.prepare(x, bias, image.2, None)? else { return Ok(None) };
    cpu_matmul(py, image, call, activations).map(|()| Some(y))
}

/// The call's `x` is the gradient. Neither it nor `y` has gaps.
#[pyfunction]
pub fn cpu_matmul_transposed(py: Python<'_>, image: Image, call: Call) -> PyResult<()> {
    let (view, (n, k)) = (view_of(&image)?, image.2);
    with_element!(call.float_type, |T| {
        // SAFETY: the package made the call's buffers for the transposed shape.
        let (gradient, _, of_x) = unsafe { operands::<T>(&call, (k, n)) }?;
        run(py, || view.matmul_transposed(gradient, of_x))
    })
}

/// Writes a row to `y` for each of `count` ids of type i64.
#[pyfunction]
pub fn cpu_lookup(py: Python<'_>, image: Image, ids: usize, count: usize, type_name: &str, y: usize) -> PyResult<()> {
    let (view, (n, k)) = (view_of(&image)?, image.2);
    let rows = rows_at(ids, count, n)?;
    with_element!(float_type(type_name)?, |T| {
        // SAFETY: the package has just allocated a row for each id.
        let y = unsafe { output::<T>(y, count * k) }?;
        run(py, || fresh(y, |y| view.lookup(&rows, y)))
    })
}

#[pyfunction]
pub fn cpu_dequantize(py: Python<'_>, image: Image, type_name: &str, dense: usize) -> PyResult<()> {
    let (view, (n, k)) = (view_of(&image)?, image.2);
    with_element!(float_type(type_name)?, |T| {
        // SAFETY: the package has just allocated a matrix of this shape.
        let dense = unsafe { output::<T>(dense, n * k) }?;
        run(py, || fresh(dense, |dense| view.dequantize(dense)))
    })
}

fn rows_at(ids: usize, count: usize, n: usize) -> PyResult<Vec<u32>> {
    let row_of = |&id: &i64| {
        let row = u32::try_from(id).ok().filter(|&row| (row as usize) < n);
        row.ok_or_else(|| PyIndexError::new_err(format!("the index {id} is out of range for {n} embeddings")))
    };
    // SAFETY: the package has so many ids there.
    unsafe { input::<i64>(ids, count) }?.iter().map(row_of).collect()
}

fn view_of(image: &Image) -> PyResult<CpuView<'_>> {
    // SAFETY: the package keeps so many bytes there for the length of the call.
    let view = CpuView::new(unsafe { input(image.0, image.1) }?).map_err(exception)?;
    image.ensure_shape((view.out_features(), view.in_features()))?;
    Ok(view)
}

/// `x`, the bias and `y`.
pub type Operands<'a, T> = (&'a [T], Option<&'a [f32]>, &'a mut [T]);

/// # Safety
///
/// The call's buffers must be those of a product with weights of this shape, and nothing else may refer to `y`.
pub unsafe fn operands<'a, T: Element>(call: &Call, (n, k): (usize, usize)) -> PyResult<Operands<'a, T>> {
    let span = |stride: usize, width: usize| call.tokens.checked_sub(1).map_or(0, |rows| rows * stride + width);
    // SAFETY: these are the extents that the caller vouches for.
    unsafe {
        let bias = (call.bias != 0).then(|| input(call.bias, n)).transpose()?;
        Ok((input(call.x, span(call.x_stride, k))?, bias, output(call.y, span(call.y_stride, n))?))
    }
}

/// # Safety
///
/// `len` values must lie at `address` for as long as the slice lives.
pub unsafe fn input<'a, T>(address: usize, len: usize) -> PyResult<&'a [T]> {
    // SAFETY: the pointer is aligned and not null, and the caller vouches for its extent.
    Ok(unsafe { slice::from_raw_parts(pointer(address, len)?, len) })
}

/// # Safety
///
/// As for [`input`], and nothing else may refer to the values.
pub unsafe fn output<'a, T>(address: usize, len: usize) -> PyResult<&'a mut [T]> {
    // SAFETY: the pointer is aligned and not null, and the caller vouches for the rest.
    Ok(unsafe { slice::from_raw_parts_mut(pointer(address, len)?, len) })
}

fn pointer<T>(address: usize, len: usize) -> PyResult<*mut T> {
    let pointer = if len == 0 { std::ptr::dangling_mut() } else { address as *mut T };
    if pointer.is_null() || !pointer.is_aligned() {
        return Err(PyValueError::new_err("an operand has no data, or is not aligned to its elements"));
    }
    Ok(pointer)
}
