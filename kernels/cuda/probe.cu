// The least that proves that kernels compile and run.

__global__ void __launch_bounds__(THREADS) add_one(double* values) { values[threadIdx.x] += 1.0; }
