#include "lagssm/cuda/device.h"

#include <c10/cuda/CUDACachingAllocator.h>
#include <c10/cuda/CUDAGraphsC10Utils.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/util/ScopeExit.h>

#include <future>
#include <map>
#include <mutex>

namespace lagssm::cuda {
namespace {

// No user knows of this stream, so none can be capturing it.
cudaStream_t private_stream(c10::Device device) {
  static std::mutex mutex;
  static std::map<c10::DeviceIndex, cudaStream_t> streams;
  const std::scoped_lock lock(mutex);
  cudaStream_t& stream = streams[device.index()];
  if (stream == nullptr) C10_CUDA_CHECK(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking));
  return stream;
}

}  // namespace

uint64_t capture_of(Stream stream) {
  cudaStreamCaptureStatus status = cudaStreamCaptureStatusNone;
  unsigned long long number = 0;
  C10_CUDA_CHECK(cudaStreamGetCaptureInfo(static_cast<cudaStream_t>(stream), &status, &number));
  return status == cudaStreamCaptureStatusNone ? 0 : number + 1;
}

std::weak_ptr<void> lifetime_of_graph(Stream stream) {
  using Token = std::shared_ptr<int>;
  cudaStreamCaptureStatus status = cudaStreamCaptureStatusNone;
  cudaGraph_t graph = nullptr;
  C10_CUDA_CHECK(
      cudaStreamGetCaptureInfo(static_cast<cudaStream_t>(stream), &status, nullptr, &graph));
  auto token = std::make_unique<Token>(std::make_shared<int>());
  const std::weak_ptr<void> lifetime = *token;
  cudaUserObject_t owner = nullptr;
  // This callback may not call CUDA, so it cannot free the memory itself.
  const cudaHostFn_t drop = [](void* own) { delete static_cast<Token*>(own); };
  C10_CUDA_CHECK(
      cudaUserObjectCreate(&owner, token.get(), drop, 1, cudaUserObjectNoDestructorSync));
  std::ignore = token.release();
  C10_CUDA_CHECK(cudaGraphRetainUserObject(graph, owner, 1, cudaGraphUserObjectMove));
  return lifetime;
}

void run_aside(c10::Device device, const std::function<void()>& work) {
  // torch.cuda.set_sync_debug_mode is for the user's own waits.
  c10::cuda::WarningState& warnings = c10::cuda::warning_state();
  const c10::cuda::SyncDebugMode before = warnings.get_sync_debug_mode();
  const bool is_watched = before != c10::cuda::SyncDebugMode::L_DISABLED;
  if (is_watched) warnings.set_sync_debug_mode(c10::cuda::SyncDebugMode::L_DISABLED);
  const auto restore = c10::make_scope_exit([&] {
    if (is_watched) warnings.set_sync_debug_mode(before);
  });
  std::async(std::launch::async, [&] {
    // Not a guard, which on leaving could make a context on device 0.
    C10_CUDA_CHECK(cudaSetDevice(device.index()));
    // Otherwise allocating would spoil a graph that another thread is capturing.
    const c10::cuda::CUDAStreamCaptureModeGuard beside_captures(cudaStreamCaptureModeRelaxed);
    work();
  }).get();
}

// While torch warms up or captures a graph, it serves the calling thread or stream from the graph's
// pool. That memory is overwritten in each replay, so it is asked for on another thread.
std::shared_ptr<void> allocate_kept(c10::Device device, Stream stream, size_t bytes) {
  namespace allocator = c10::cuda::CUDACachingAllocator;
  const bool is_for_graph = capture_of(stream) != 0;
  std::shared_ptr<void> memory;
  try {
    run_aside(device, [&] {
      cudaStream_t own = is_for_graph ? private_stream(device) : static_cast<cudaStream_t>(stream);
      memory = {allocator::raw_alloc_with_stream(bytes, own), allocator::raw_delete};
      if (!is_for_graph) return;
      C10_CUDA_CHECK(cudaMemsetAsync(memory.get(), 0xFF, bytes, own));
      C10_CUDA_CHECK(cudaStreamSynchronize(own));
    });
  } catch (const c10::OutOfMemoryError&) {
    return nullptr;
  }
  return memory;
}

int multiprocessors_of(c10::Device device) {
  int count = 0;
  C10_CUDA_CHECK(cudaDeviceGetAttribute(&count, cudaDevAttrMultiProcessorCount, device.index()));
  return count;
}

std::string describe(c10::Device device) {
  cudaDeviceProp card{};
  int driver = 0;
  if (cudaGetDeviceProperties(&card, device.index()) != cudaSuccess ||
      cudaDriverGetVersion(&driver) != cudaSuccess)
    return device.str();
  return c10::str(device, ", ", static_cast<const char*>(card.name), ", sm_", card.major,
                  card.minor, ", built for CUDA ", CUDART_VERSION, ", driver for ", driver);
}

}  // namespace lagssm::cuda
