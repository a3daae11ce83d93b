// Stands in for NVIDIA's driver, so that the real bindings launch the real entry points on the host.
//
// Each CUDA thread is a coroutine. Between two barriers they run one after another, in an order that is shuffled each
// time, so a missing barrier changes the result. Blocks are shuffled too, and begin with spoiled scratch memory.
#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <string_view>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#define __global__
#define __grid_constant__
#define __launch_bounds__(threads)

namespace {

struct {
    unsigned x;
} threadIdx, blockIdx, gridDim;

void __syncthreads();

[[noreturn]] void fail(const char* cause) {
    std::fprintf(stderr, "%s\n", cause);
    std::abort();
}

void __trap() { fail("a kernel trapped"); }

}  // namespace

#include "../torchmica/core/cuda/entries.cu"

namespace {

using torchmica::cuda::Job;
using Kernel = void (*)(Job, double*);

// CUresult
enum Result {
    SUCCESS,
    INVALID_VALUE,
    NOT_INITIALIZED = 3,
    INVALID_DEVICE = 101,
    INVALID_IMAGE = 200,
    INVALID_CONTEXT,
    NOT_FOUND = 500
};

struct Thread {
    ucontext_t context;
    std::vector<char> stack = std::vector<char>(1 << 17);
    bool is_done;
};

struct {
    Kernel kernel;
    Job job;
    double* scratch;
} launch;

std::vector<Thread> threads(torchmica::cuda::THREADS);
std::mt19937 chance;
ucontext_t scheduler;
const void* scheduler_stack;
std::size_t scheduler_size;
bool is_initialised;
int contexts_pushed, primary_context;

void __syncthreads() {
    Thread& own = threads[threadIdx.x];
    [[maybe_unused]] void* kept = nullptr;
    __sanitizer_start_switch_fiber(own.is_done ? nullptr : &kept, scheduler_stack, scheduler_size);
    swapcontext(&own.context, &scheduler);
    __sanitizer_finish_switch_fiber(kept, &scheduler_stack, &scheduler_size);
}

void run_thread() {
    __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);
    launch.kernel(launch.job, launch.scratch);
    threads[threadIdx.x].is_done = true;
    __syncthreads();
}

std::vector<unsigned> shuffled(std::size_t count) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), chance);
    return order;
}

void run_block() {
    for (Thread& thread : threads) {
        getcontext(&thread.context);
        thread.context.uc_stack = {thread.stack.data(), 0, thread.stack.size()};
        makecontext(&thread.context, run_thread, 0);
        thread.context.uc_stack = {};  // or the sanitiser would forget the stack's guards at each switch
        thread.is_done = false;
    }
    for (std::size_t done = 0; done == 0;) {
        for (const unsigned number : shuffled(threads.size())) {
            Thread& thread = threads[threadIdx.x = number];
            [[maybe_unused]] void* kept = nullptr;
            __sanitizer_start_switch_fiber(&kept, thread.stack.data(), thread.stack.size());
            swapcontext(&scheduler, &thread.context);
            __sanitizer_finish_switch_fiber(kept, nullptr, nullptr);
            done += thread.is_done;
        }
        if (done > 0 && done < threads.size()) fail("only some threads came to a barrier");
    }
}

Result init(unsigned flags) { return (is_initialised = flags == 0) ? SUCCESS : INVALID_VALUE; }

Result get_device(int* device, int ordinal) {
    *device = ordinal;
    return is_initialised ? (ordinal == 0 ? SUCCESS : INVALID_DEVICE) : NOT_INITIALIZED;
}

Result retain_context(void** context, int device) {
    *context = &primary_context;
    return device == 0 ? SUCCESS : INVALID_DEVICE;
}

Result push_context(void* context) {
    return context == &primary_context && ++contexts_pushed == 1 ? SUCCESS : INVALID_CONTEXT;
}

Result pop_context(void** context) {
    *context = &primary_context;
    return --contexts_pushed == 0 ? SUCCESS : INVALID_CONTEXT;
}

Result load_module(void** module, const char* image) {
    *module = &launch;
    if (contexts_pushed == 0) return INVALID_CONTEXT;
    return std::strncmp(image, "\177ELF", 4) == 0 ? SUCCESS : INVALID_IMAGE;
}

Result get_function(Kernel* kernel, void* module, const char* given) {
    const std::string_view name = given;
    if (module != &launch || (name != "advance_imperial" && name != "advance_mica_sqp")) return NOT_FOUND;
    *kernel = name == "advance_imperial" ? torchmica::cuda::advance_imperial : torchmica::cuda::advance_mica_sqp;
    return SUCCESS;
}

}  // namespace

extern "C" {
long launch_count;
void* last_stream;
}

namespace {

Result launch_kernel(Kernel kernel, unsigned blocks, unsigned rows, unsigned layers, unsigned width, unsigned height,
                     unsigned depth, unsigned shared, void* stream, void** arguments, void** extra) {
    if (contexts_pushed == 0) return INVALID_CONTEXT;
    if (blocks == 0 || rows * layers * height * depth != 1 || width != threads.size() || shared != 0 || extra)
        return INVALID_VALUE;
    ++launch_count;
    last_stream = stream;
    launch = {kernel, *static_cast<Job*>(arguments[0]), *static_cast<double**>(arguments[1])};
    std::memset(launch.scratch, 0xFF, sizeof(double) * blocks * launch.job.scratch.total());
    gridDim.x = blocks;
    for (const unsigned block : shuffled(blocks)) {
        blockIdx.x = block;
        run_block();
    }
    return SUCCESS;
}

}  // namespace

extern "C" int cuGetProcAddress_v2(const char* symbol, void** found, int, unsigned long long, int* status) {
    *found = nullptr;
    const auto offer = [&](std::string_view name, auto function) {
        if (name == symbol) *found = reinterpret_cast<void*>(function);
    };
    offer("cuGetProcAddress", cuGetProcAddress_v2);
    offer("cuInit", init);
    offer("cuDeviceGet", get_device);
    offer("cuDevicePrimaryCtxRetain", retain_context);
    offer("cuCtxPushCurrent", push_context);
    offer("cuCtxPopCurrent", pop_context);
    offer("cuModuleLoadData", load_module);
    offer("cuModuleGetFunction", get_function);
    offer("cuLaunchKernel", launch_kernel);
    if (status) *status = *found == nullptr;
    return SUCCESS;
}
