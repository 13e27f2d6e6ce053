//! The CPU kernels' throughput in bytes of packed weights, beside a plain read.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use watersic::bench::{CpuRotation, ReadBuffer, WORKING_SET, typical_layer};
use watersic::{ActivationBits, Codebook};

fn kernels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("cpu");
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group.warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(2));

    let buffer = ReadBuffer::new(WORKING_SET).unwrap();
    group.throughput(Throughput::BytesDecimal(buffer.bytes() as u64));
    group.bench_function("read", |bencher| bencher.iter(|| buffer.pass()));
    drop(buffer);

    for codebook in [Codebook::Trellis, Codebook::Int, Codebook::Window] {
        for (n, k, bits) in
            [(14336, 4096, 4.0), (14336, 4096, 3.0), (14336, 4096, 2.0), (4096, 14336, 4.0), (576, 576, 4.0)]
        {
            let layer = typical_layer(n, k, bits, codebook).unwrap();
            let mut rotation = None;
            group.throughput(Throughput::BytesDecimal(layer.as_bytes().len() as u64));
            for tokens in if bits == 4.0 { &[1, 16, 256][..] } else { &[1] } {
                group.bench_function(BenchmarkId::new(format!("{codebook}/{bits}-bit/{n}x{k}"), tokens), |bencher| {
                    let rotation =
                        rotation.get_or_insert_with(|| CpuRotation::new(&[&layer], None, WORKING_SET).unwrap());
                    bencher.iter(|| rotation.call(*tokens, ActivationBits::Sixteen).unwrap());
                });
            }
        }
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
