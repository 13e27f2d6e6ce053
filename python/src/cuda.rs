//! The CUDA kernels, on raw addresses and the caller's stream.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use pyo3::intern;
use pyo3::prelude::*;
use watersic::cuda::hosted::{self, Stream};
use watersic::cuda::{self, CudaExperts, CudaLayer, DevicePointer, Layout, RawCall};

use crate::call::{Call, Image, float_type};
use crate::eager::{self, Torch};
use crate::experts::{Function, Given, Routes, with_experts};
use crate::layer::{PackedLayer, read_all};
use crate::work::{exception, run, run_alone};

/// Repacks layers into the host memory whose address `allocate` returns for a number of bytes. It needs no GPU.
///
/// Returns the layout, and whether the dense weights keep their precision in f16.
#[pyfunction]
pub fn cuda_repack(
    py: Python<'_>,
    layers: Vec<Py<PackedLayer>>,
    allocate: &Bound<'_, PyAny>,
) -> PyResult<(Vec<u32>, bool)> {
    let (fit_f16, repacked) = run(py, || {
        read_all(&layers, |layers| Ok((layers.iter().all(|layer| layer.fits_f16()), cuda::repack(layers)?)))
    })?;
    let (layout, image) = repacked;
    hand_over(&image, allocate)?;
    Ok((layout.to_words(), fit_f16))
}

/// As `cuda_repack`, and returns the layout alone.
#[pyfunction]
pub fn cuda_repack_experts(
    py: Python<'_>,
    experts: Vec<Given>,
    activation: Function,
    allocate: &Bound<'_, PyAny>,
) -> PyResult<Vec<u32>> {
    let (words, image) = with_experts(py, experts, activation, CudaExperts::repack)?;
    hand_over(&image, allocate)?;
    Ok(words)
}

fn hand_over(image: &[u8], allocate: &Bound<'_, PyAny>) -> PyResult<()> {
    let address: usize = allocate.call1((image.len(),))?.extract()?;
    // SAFETY: the package has just allocated so many bytes there.
    unsafe { std::ptr::copy_nonoverlapping(image.as_ptr(), address as *mut u8, image.len()) };
    Ok(())
}

/// Loads the kernels on a GPU, so that the first call, which may be in a capture, need not.
#[pyfunction]
pub fn cuda_prepare(py: Python<'_>, ordinal: usize) -> PyResult<()> {
    run_alone(py, || hosted::prepare(ordinal))
}

/// For the address of each image, a token that the graphs which read it keep alive.
static IN_GRAPHS: Mutex<BTreeMap<u64, Weak<()>>> = Mutex::new(BTreeMap::new());

/// Whether a live graph has captured a call on the image at this address.
#[pyfunction]
pub fn cuda_is_captured(address: u64) -> bool {
    let images = IN_GRAPHS.lock().unwrap_or_else(PoisonError::into_inner);
    images.get(&address).is_some_and(|token| token.strong_count() > 0)
}

fn token_of(address: u64) -> Arc<()> {
    let mut images = IN_GRAPHS.lock().unwrap_or_else(PoisonError::into_inner);
    let known = images.entry(address).or_default();
    let token = known.upgrade().unwrap_or_default();
    *known = Arc::downgrade(&token);
    token
}

/// An image in torch's memory on one GPU, as a layer or as experts of each context that has used it.
///
/// The package vouches for all addresses and streams. They are torch's on this GPU, whose allocator reuses memory only
/// in the order of the stream.
struct Borrowed<T> {
    address: u64,
    shape: (usize, usize),
    ordinal: usize,
    /// The size of the elements of the image's tensor, and so of a workspace.
    item_size: usize,
    borrow: Box<dyn Fn() -> watersic::Result<T> + Send + Sync>,
    by_context: Mutex<Vec<(u64, Arc<T>)>>,
}

impl<T> Borrowed<T> {
    fn new(
        image: &Image,
        (ordinal, item_size): (usize, usize),
        borrow: impl Fn(u64, usize) -> watersic::Result<T> + Send + Sync + 'static,
    ) -> Self {
        let (address, bytes) = (image.0 as u64, image.1);
        let borrow = Box::new(move || borrow(address, bytes));
        Self { address, shape: image.2, ordinal, item_size: item_size.max(1), borrow, by_context: Mutex::default() }
    }

    fn with<R>(&self, action: impl FnOnce(&T) -> PyResult<R>) -> PyResult<R> {
        let in_context = |context: u64| {
            let mut known = self.by_context.lock().unwrap_or_else(PoisonError::into_inner);
            let own = match known.iter().find(|(own, _)| *own == context) {
                Some((_, own)) => own.clone(),
                None => known.push_mut((context, Arc::new((self.borrow)().map_err(exception)?))).1.clone(),
            };
            drop(known);
            action(&own)
        };
        hosted::on_gpu(self.ordinal, in_context).map_err(exception)?
    }

    /// Runs `enqueue` without the GIL. It is called within `with`.
    fn on<R: Send>(
        &self,
        py: Python<'_>,
        stream: usize,
        enqueue: impl FnOnce(Stream) -> watersic::Result<R> + Send,
    ) -> PyResult<R> {
        let address = self.address;
        run_alone(py, || {
            // SAFETY: the package passes torch's current stream, and `with` has made its context current.
            let stream = unsafe { Stream::new(stream as *mut _) }?;
            stream.keep_in_graph(|| token_of(address))?;
            enqueue(stream)
        })
    }

    /// A tensor of at least so many bytes, and its address.
    fn workspace<'py>(&self, data: &Bound<'py, PyAny>, bytes: usize) -> PyResult<(Bound<'py, PyAny>, u64)> {
        // An empty tensor has no address.
        let tensor = data.call_method1(intern!(data.py(), "new_empty"), (bytes.div_ceil(self.item_size).max(1),))?;
        let address = eager::address(&tensor)? as u64;
        Ok((tensor, address))
    }
}

fn raw_call(call: &Call, workspace: u64, bytes: usize) -> RawCall {
    let [x, y] = [call.x, call.y].map(|address| DevicePointer::new(address as u64, call.float_type));
    RawCall::new(call.batch(), x, y, workspace, bytes).bias(call.bias as u64)
}

/// The calls on an image of layers. Each uses the thread's context if it is this GPU's, and leaves it current.
#[pyclass(frozen, module = "watersic._native")]
pub struct CudaView(Borrowed<CudaLayer>);

#[pymethods]
impl CudaView {
    /// `place` is the GPU's number, and the size of an element of a workspace.
    #[new]
    fn new(image: Image, layout: Vec<u32>, place: (usize, usize)) -> PyResult<Self> {
        let layout = Layout::from_words(&layout).map_err(exception)?;
        image.ensure_shape((layout.out_features(), layout.in_features()))?;
        // SAFETY: the layer is used only while its context is current, and the package vouches for the memory.
        let layer = Borrowed::new(&image, place, move |address, bytes| unsafe {
            CudaLayer::borrowing(&layout, address, bytes)
        });
        layer.with(|_| Ok(())).map(|()| Self(layer))
    }

    /// `data` is the image's tensor, whose `new_empty` makes a workspace if one is needed.
    fn matmul(&self, call: Call, stream: usize, data: &Bound<'_, PyAny>) -> PyResult<()> {
        self.0.with(|layer| {
            let enqueue = |workspace| {
                let raw = |address, bytes| raw_call(&call, address, bytes);
                // SAFETY: the package vouches for the addresses.
                self.0.on(data.py(), stream, |stream| unsafe { stream.matmul(layer, call.tokens, workspace, raw) })
            };
            let Some(bytes) = enqueue(None)? else { return Ok(()) };
            let (_workspace, address) = self.0.workspace(data, bytes)?;
            enqueue(Some(address)).map(drop)
        })
    }

    /// The product with `x`, if this is the usual eager call on this view's image. Otherwise it does nothing.
    fn try_linear<'py>(
        &self,
        torch: &Torch,
        x: &Bound<'py, PyAny>,
        data: &Bound<'py, PyAny>,
        bias: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        if eager::address(data)? as u64 != self.0.address {
            return Ok(None);
        }
        let Some((call, y)) = torch.prepare(x, bias, self.0.shape, Some(self.0.ordinal))? else { return Ok(None) };
        self.matmul(call, torch.stream(x.py(), self.0.ordinal)?, data).map(|()| Some(y))
    }

    /// Writes a row to `y` for each of `count` ids of type i64.
    fn lookup(&self, py: Python<'_>, ids: u64, count: usize, type_name: &str, y: u64, stream: usize) -> PyResult<()> {
        let y = DevicePointer::new(y, float_type(type_name)?);
        // SAFETY: the package vouches for the addresses.
        self.0.with(|layer| self.0.on(py, stream, |stream| unsafe { layer.lookup_raw(stream.handle(), ids, count, y) }))
    }

    fn dequantize(&self, py: Python<'_>, type_name: &str, dense: u64, stream: usize) -> PyResult<()> {
        let dense = DevicePointer::new(dense, float_type(type_name)?);
        // SAFETY: the package vouches for the address.
        self.0.with(|layer| self.0.on(py, stream, |stream| unsafe { layer.dequantize_raw(stream.handle(), dense) }))
    }
}

/// The type's name, the address and the shape of a matrix.
type Dense = (String, u64, (usize, usize));

/// As [`CudaView`], for an image of experts.
#[pyclass(frozen, module = "watersic._native")]
pub struct CudaExpertsView(Borrowed<CudaExperts>);

#[pymethods]
impl CudaExpertsView {
    #[new]
    fn new(image: Image, layout: Vec<u32>, place: (usize, usize)) -> PyResult<Self> {
        // SAFETY: the experts are used only while their context is current, and the package vouches for the memory.
        let experts = Borrowed::new(&image, place, move |address, bytes| unsafe {
            CudaExperts::borrowing(&layout, address, bytes)
        });
        experts.with(|own| image.ensure_shape((own.features(), own.features()))).map(|()| Self(experts))
    }

    fn table_bytes(&self) -> PyResult<usize> {
        self.0.with(|experts| Ok(experts.table_bytes()))
    }

    /// Expands half an expert. `table` is a copy of the image's first `table_bytes`.
    fn dequantize(&self, py: Python<'_>, table: &[u8], which: [usize; 2], dense: Dense, stream: usize) -> PyResult<()> {
        let dense = (DevicePointer::new(dense.1, float_type(&dense.0)?), dense.2);
        self.0.with(|experts| {
            // SAFETY: the package vouches for the table and the address.
            self.0.on(py, stream, |stream| unsafe { experts.dequantize_raw(stream.handle(), table, which, dense) })
        })
    }

    fn forward(&self, call: Call, routes: Routes, stream: usize, data: &Bound<'_, PyAny>) -> PyResult<()> {
        let Routes(chosen, ids, id_size, weight_type, weights) = routes;
        let routes =
            cuda::Routes::new(chosen, ids as u64, DevicePointer::new(weights as u64, float_type(&weight_type)?));
        let routes = if id_size == 4 { routes } else { routes.wide_ids() };
        self.0.with(|experts| {
            let bytes = experts.workspace_bytes(call.tokens, chosen).map_err(exception)?;
            let (_workspace, address) = self.0.workspace(data, bytes)?;
            let raw = raw_call(&call, address, bytes);
            // SAFETY: the package vouches for the addresses.
            self.0.on(data.py(), stream, |stream| unsafe { experts.forward_raw(stream.handle(), &raw, &routes) })
        })
    }
}
