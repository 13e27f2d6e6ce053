//! The suites that need the GPU backend.

mod bench;
mod kernels;
mod rig;
mod streams;

use cudarc::driver::CudaContext;
use cudarc::driver::sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT;

use super::model;
use super::protocol::{Driver, Gpu, Job, Message, Suite};
use super::worker::{Check, Verdict, no_gpu};
use crate::Result;
use crate::cuda::{self, Kernels, failure};
use crate::error::error;

/// Those that the tests run on the stand-in driver.
const TESTED_ARCHITECTURES: [i32; 6] = [80, 86, 89, 90, 100, 120];
const TESTED_DRIVERS: std::ops::Range<i32> = 13_000..14_000;

pub fn checks(job: &Job) -> Result<Vec<Check<'_>>> {
    match (job.suite, job.gpu, &job.model) {
        (Suite::Driver, ..) => Ok(driver_checks(job)),
        (Suite::Kernels, Some(gpu), _) => kernels::checks(gpu, job.quick),
        (Suite::Streams, Some(gpu), _) => Ok(streams::checks(gpu, job.quick)),
        (Suite::Model, Some(gpu), Some(selection)) => {
            model::checks(selection, move |own| kernels::check_own(gpu, own, job.quick))
        }
        (Suite::Timings, Some(gpu), _) => Ok(bench::checks(gpu, &job.scale)),
        (suite, ..) => Err(error!(InvalidInput, "this worker has no suite {suite:?}")),
    }
}

fn driver_checks(job: &Job) -> Vec<Check<'_>> {
    if let Some(reason) = cuda::absence() {
        return vec![Check::new("the GPU", move || no_gpu(job, reason))];
    }
    let driver = Check::new("the driver", || {
        let version = cuda::driver_version()?;
        let cuda_version = cuda::release_name(version);
        Message::Driver(Driver { cuda_version, in_tested_range: TESTED_DRIVERS.contains(&version) }).send();
        Ok(Verdict::Passed(format!("it sees {} GPUs", cuda::gpu_count()?)))
    });
    let gpus = job.gpu.map_or(0..cuda::gpu_count().unwrap_or(0), |gpu| gpu..gpu.saturating_add(1));
    std::iter::once(driver).chain(gpus.map(|gpu| Check::new(format!("GPU {gpu}"), move || load(gpu)))).collect()
}

fn load(index: usize) -> Result<Verdict> {
    let (context, failed) = (cuda::context(index)?, failure("querying the GPU"));
    let loaded = Kernels::of(&context);
    let describe = |context: &CudaContext| {
        let (major, minor) = context.compute_capability()?;
        Ok(Gpu {
            index,
            name: context.name()?,
            architecture: format!("sm_{major}{minor}"),
            multiprocessors: context.attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
            memory_bytes: context.total_mem()?,
            in_tested_range: TESTED_ARCHITECTURES.contains(&(10 * major + minor)),
            usable: loaded.is_ok(),
        })
    };
    Message::Gpu(describe(&context).map_err(failed)?).send();
    let overlap = if loaded?.overlaps { "with" } else { "without" };
    Ok(Verdict::Passed(format!("the kernels load, {overlap} programmatic dependent launches")))
}
