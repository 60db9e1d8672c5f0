// Counts what a real-time thread must not do, by standing in for glibc's functions. Every operator
// new, and torch's allocator, ends in these.
#include <dlfcn.h>
#include <gtest/gtest.h>
#include <pthread.h>

#include <fstream>
#include <mutex>
#include <thread>

#include "lagssm/lagssm.h"
#include "lagssm/runtime.h"

namespace {

struct Counts {
  int allocations = 0;  // and frees
  int locks = 0;
  int threads = 0;
};

thread_local Counts counts;

template <typename Function>
Function* next_named(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

}  // namespace

// NOLINTBEGIN(bugprone-reserved-identifier, readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {
void* __libc_malloc(size_t);
void* __libc_calloc(size_t, size_t);
void* __libc_realloc(void*, size_t);
void* __libc_memalign(size_t, size_t);
void __libc_free(void*);

void* malloc(size_t size) {
  ++counts.allocations;
  return __libc_malloc(size);
}

void* calloc(size_t count, size_t size) {
  ++counts.allocations;
  return __libc_calloc(count, size);
}

void* realloc(void* old, size_t size) {
  ++counts.allocations;
  return __libc_realloc(old, size);
}

void* aligned_alloc(size_t alignment, size_t size) {
  ++counts.allocations;
  return __libc_memalign(alignment, size);
}

int posix_memalign(void** result, size_t alignment, size_t size) {
  *result = aligned_alloc(alignment, size);
  return *result != nullptr ? 0 : ENOMEM;
}

void free(void* old) {
  ++counts.allocations;
  __libc_free(old);
}

int pthread_mutex_lock(pthread_mutex_t* mutex) {
  ++counts.locks;
  static auto* const real = next_named<int(pthread_mutex_t*)>("pthread_mutex_lock");
  return real(mutex);
}

int pthread_create(pthread_t* thread, const pthread_attr_t* attributes, void* (*body)(void*),
                   void* argument) {
  ++counts.threads;
  using Create = int(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);
  return next_named<Create>("pthread_create")(thread, attributes, body, argument);
}
}
#pragma GCC visibility pop
// NOLINTEND(bugprone-reserved-identifier, readability-inconsistent-declaration-parameter-name)

namespace lagssm {
namespace {

// On a new thread, as an audio callback is, so that lazy thread-local storage counts too.
template <typename Work>
Counts counted(const Work& work) {
  Counts result;
  std::thread([&] {
    counts = {};
    work();
    result = counts;
  }).join();
  return result;
}

TEST(RealTime, TheCountsSeeIntoTheLibrary) {
  LagSSMLayer layer(3);
  const at::Tensor u = at::ones({1, 40, 3});
  Stream stream(layer);
  EXPECT_GT(counted([&] { stream(u); }).allocations, 0);
  EXPECT_GT(counted([&] { layer(u); }).locks, 0);
  EXPECT_EQ(counted([] { std::thread([] {}).join(); }).threads, 1);
}

template <typename Sample>
void expect_real_time(Stream stream) {
  constexpr int64_t kLongest = 1000;
  const std::vector<Sample> u(stream.batch() * kLongest * stream.channels(), 1);
  std::vector<Sample> y(u.size());
  static_assert(noexcept(stream.process(u.data(), y.data(), 1)));
  const auto run = [&] {
    for (const int64_t length : {1, 0, 32, 7, 64, 1000}) stream.process(u.data(), y.data(), length);
    stream.reset({0});
    stream.reset();
    stream.settle({0});
    stream.settle();
  };
  for (const bool was_restored : {false, true}) {
    if (was_restored) stream.set_states(stream.states());
    const Counts seen = counted(run);
    EXPECT_EQ(seen.allocations, 0);
    EXPECT_EQ(seen.locks, 0);
    EXPECT_EQ(seen.threads, 0);
  }
  EXPECT_NE(y[stream.batch() * kLongest * stream.outputs() - 1], 0);
}

TEST(RealTime, ProcessNeverAllocatesLocksOrStartsAThread) {
  const auto window = LagSSMLayerOptions(21).memory({warps::Window(), bases::Fourier(9)});
  const std::vector<LagSSMBlock> blocks{LagSSMBlock(21), LagSSMBlock(window)};
  expect_real_time<float>(Stream(LagSSMLayer(128)));
  expect_real_time<float>(Stream(blocks, 7));
  expect_real_time<float>(
      Stream(LagSSMModel(21, 2, LagSSMStackOptions(window, 2).kind(BlockKind::tanh))));
  expect_real_time<double>(Stream(blocks));
  for (const LagSSMBlock& block : blocks) block.ptr()->to(at::kDouble);
  expect_real_time<double>(Stream(blocks, 2));
}

TEST(RealTime, TheRuntimeNeedsNoMemoryButTheCallers) {
  std::ifstream file(LAGSSM_FIXTURES "/runtime-1/mixed.lagssm", std::ios::binary);
  const std::string bytes(std::istreambuf_iterator<char>(file), {});
  lagssm_model* model = nullptr;
  EXPECT_GT(counted([&] {
              model = lagssm_model_load(bytes.data(), bytes.size(), 0, nullptr);
            }).allocations,
            0);
  std::vector<char> memory(lagssm_stream_bytes(model));
  std::vector<float> state(lagssm_state_size(model));
  const std::vector<float> u(1000 * lagssm_model_inputs(model), 1);
  std::vector<float> y(1000 * lagssm_model_outputs(model));
  const Counts seen = counted([&] {
    lagssm_stream* const stream =
        lagssm_stream_create(model, memory.data(), memory.size(), nullptr);
    lagssm_stream_settle(stream, u.data());
    for (const size_t frames : {1, 32, 1000})
      lagssm_stream_process(stream, u.data(), y.data(), frames);
    lagssm_stream_get_state(stream, state.data(), state.size());
    lagssm_stream_set_state(stream, state.data(), state.size());
    lagssm_stream_reset(stream);
    lagssm_stream_destroy(stream);
  });
  EXPECT_EQ(seen.allocations + seen.locks + seen.threads, 0);
  EXPECT_NE(y.back() * state.back(), 0);
  lagssm_model_destroy(model);
}

}  // namespace
}  // namespace lagssm
