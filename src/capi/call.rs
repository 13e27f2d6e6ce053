//! The arguments of a multiplication, shared by the backends.

use std::ffi::c_void;

use super::arguments::{ensure_addressable, values};
#[cfg(feature = "cuda")]
use crate::cuda::{DevicePointer, RawCall};
use crate::error::{ensure, error};
use crate::{Batch, FloatType, Result};

/// `WATERSIC_F32`, `WATERSIC_F16` or `WATERSIC_BF16`.
pub type WatersicType = u32;
/// IEEE single precision.
pub const WATERSIC_F32: WatersicType = 1;
/// IEEE half precision.
pub const WATERSIC_F16: WatersicType = 2;
/// bfloat16.
pub const WATERSIC_BF16: WatersicType = 3;

/// Far more than the structure will ever grow to. A larger `size` was never set.
const MOST_CALL_BYTES: usize = 1024;
/// What every released header passes. Once a field is appended, `read` must still take this size, and zero the rest.
const FIRST_CALL_BYTES: usize = 7 * size_of::<usize>() + 8;
const _: () = assert!(size_of::<WatersicCall>() == FIRST_CALL_BYTES);

/// `y = x * transpose(W) + bias`. Zero the whole structure and then set its fields: later versions may append
/// fields, whose default is zero. Pointers need only be aligned to one element.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct WatersicCall {
    /// `sizeof(WatersicCall)`.
    size: usize,
    /// M, the number of rows in `x` and `y`. It may be zero.
    pub(super) tokens: usize,
    /// The activations, [M, K].
    pub(super) x: *const c_void,
    /// The outputs, [M, N].
    pub(super) y: *mut c_void,
    /// N values, or NULL.
    pub(super) bias: *const f32,
    /// Elements from one row of `x` to the next, or 0 for K.
    x_stride: usize,
    /// Elements from one row of `y` to the next, or 0 for N. The gaps are left untouched.
    y_stride: usize,
    /// The type of `x`.
    x_type: WatersicType,
    /// The type of `y`.
    y_type: WatersicType,
}

impl WatersicCall {
    /// Copies a call, which a later header may have made longer.
    ///
    /// # Safety
    ///
    /// `call` is null, or points to as many bytes as its first field says.
    pub(super) unsafe fn read(call: *const Self) -> Result<Self> {
        ensure_addressable(call, 1, "call")?;
        // SAFETY: the pointer was checked, and every version of the structure starts with its size.
        let (size, known) = (unsafe { call.cast::<usize>().read() }, FIRST_CALL_BYTES);
        ensure!(
            (known..=MOST_CALL_BYTES).contains(&size),
            InvalidInput,
            "`call->size` is {size}: set it to sizeof(WatersicCall)"
        );
        // SAFETY: the caller vouches for `size` bytes, which cover the whole of `Self`.
        let (call, bytes) = unsafe { (call.read(), values(call.cast::<u8>(), size, "call")?) };
        let is_understood = bytes[known..].iter().all(|&byte| byte == 0);
        ensure!(is_understood, Unsupported, "the call sets a field that is newer than this library: upgrade watersic");
        Ok(call)
    }

    pub(super) fn batch(&self) -> Batch {
        let given = |stride| Some(stride).filter(|&stride| stride != 0);
        let batch = given(self.x_stride).into_iter().fold(Batch::new(self.tokens), Batch::x_stride);
        given(self.y_stride).into_iter().fold(batch, Batch::y_stride)
    }

    /// The call, with its pointers taken for those of a GPU.
    #[cfg(feature = "cuda")]
    pub(super) fn on_device(&self, workspace: *mut c_void, workspace_bytes: usize) -> Result<RawCall> {
        let (x_type, y_type) = self.types()?;
        let (x, y) = (DevicePointer::new(self.x as u64, x_type), DevicePointer::new(self.y as u64, y_type));
        Ok(RawCall::new(self.batch(), x, y, workspace as u64, workspace_bytes).bias(self.bias as u64))
    }

    /// The types of `x` and `y`.
    pub(super) fn types(&self) -> Result<(FloatType, FloatType)> {
        Ok((float_type(self.x_type, "x_type")?, float_type(self.y_type, "y_type")?))
    }
}

pub(super) fn float_type(code: WatersicType, name: &str) -> Result<FloatType> {
    match code {
        WATERSIC_F32 => Ok(FloatType::F32),
        WATERSIC_F16 => Ok(FloatType::F16),
        WATERSIC_BF16 => Ok(FloatType::BF16),
        _ => Err(error!(InvalidInput, "`{name}` is {code}, not WATERSIC_F32, WATERSIC_F16 or WATERSIC_BF16")),
    }
}
