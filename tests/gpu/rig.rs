//! A layer on the first GPU, with host-side conveniences.

use std::sync::Arc;

use cudarc::driver::{CudaSlice, CudaStream, DevicePtr, DeviceRepr};
use watersic::cuda::{self, CudaLayer, Layout};
use watersic::{Element, PackedLayer};

pub struct Rig {
    pub layer: CudaLayer,
    pub stream: Arc<CudaStream>,
    /// The weights, if the layer borrows them.
    _image: Option<CudaSlice<u8>>,
}

pub fn stream_on(ordinal: usize) -> Arc<CudaStream> {
    let context = cuda::context(ordinal).unwrap();
    // SAFETY: each buffer of a test is used on one stream.
    unsafe { context.disable_event_tracking() };
    context.new_stream().unwrap()
}

impl Rig {
    pub fn new(layer: &PackedLayer) -> Self {
        Self::borrowing(0, &[layer])
    }

    /// The weights get an allocation of just their size, so that the simulator catches any overrun.
    pub fn borrowing(ordinal: usize, layers: &[&PackedLayer]) -> Self {
        let (stream, (layout, image)) = (stream_on(ordinal), cuda::repack(layers).unwrap());
        let (layout, image) = (Layout::from_words(&layout.to_words()).unwrap(), stream.clone_htod(&image).unwrap());
        stream.synchronize().unwrap();
        // SAFETY: the stream has made its context current, and the rig keeps that and the image alive.
        let layer = unsafe { CudaLayer::borrowing(&layout, image.device_ptr(&stream).0, image.len()) }.unwrap();
        Self { layer, stream, _image: Some(image) }
    }

    /// In memory that the library allocates.
    pub fn owning(ordinal: usize, layers: &[&PackedLayer]) -> Self {
        let stream = stream_on(ordinal);
        Self { layer: CudaLayer::group(layers, stream.context()).unwrap(), stream, _image: None }
    }

    /// Memory that nothing has written, so that the simulator catches any use of it.
    pub fn unwritten<T: DeviceRepr>(&self, len: usize) -> CudaSlice<T> {
        // SAFETY: the tests use only number types, for which any bits are a value.
        unsafe { self.stream.alloc(len.max(1)) }.unwrap()
    }

    /// The least workspace for the call, so that the simulator catches any overrun.
    pub fn workspace(&self, tokens: usize) -> CudaSlice<u8> {
        self.unwritten(self.layer.plan(tokens).unwrap().workspace_bytes())
    }

    pub fn product<X: Element + DeviceRepr, Y: Element + DeviceRepr>(&self, x: &[X], bias: Option<&[f32]>) -> Vec<Y> {
        let (stream, tokens) = (&self.stream, x.len() / self.layer.in_features());
        let (x, bias) = (stream.clone_htod(x).unwrap(), bias.map(|bias| stream.clone_htod(bias).unwrap()));
        let mut y = self.unwritten::<Y>(tokens * self.layer.out_features());
        self.layer
            .matmul(stream, &x, bias.as_ref().map(CudaSlice::as_view).as_ref(), &mut y, &mut self.workspace(tokens))
            .unwrap();
        self.download(&y)
    }

    pub fn download<T: DeviceRepr>(&self, buffer: &CudaSlice<T>) -> Vec<T> {
        let values = self.stream.clone_dtoh(buffer).unwrap();
        self.stream.synchronize().unwrap();
        values
    }
}
