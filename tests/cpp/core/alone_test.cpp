// The core from a memory to outputs, in a program that has no torch.
#include <gtest/gtest.h>

#include <atomic>
#include <thread>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/memory/memory.h"
#include "lagssm/runtime/engine.h"

#if __has_include(<ATen/ATen.h>) && !__has_include(</usr/include/ATen/ATen.h>)
#error "lagssm::core must not bring torch's headers"
#endif

namespace lagssm::cpu {
namespace {

class Alone : public ::testing::Test {
 protected:
  static constexpr int64_t kLength = 3000;
  static constexpr int64_t kChannels = 32;
  static constexpr int64_t kSize = 12;

  double error_of(const Matrix& y) const {
    Matrix states = Matrix::Zero(kSize, kChannels);
    Matrix expected(kChannels, kLength);
    for (int64_t time = 0; time < kLength; ++time) {
      states = system.A * states + system.B * u.col(time).transpose();
      expected.col(time) = states.cwiseProduct(C).colwise().sum();
    }
    return (y - expected).norm() / expected.norm();
  }

  // Eigen stores by column, and the kernels read by row.
  const System system = Memory(warps::Window(1), bases::Legendre(kSize)).discretize(0.01);
  const Matrix A = system.A.transpose();
  const Matrix u = Matrix::Random(kChannels, kLength);
  const Matrix C = Matrix::Random(kSize, kChannels);
  Problem problem{.batch = 1, .length = kLength, .channels = kChannels, .size = kSize, .groups = 1};
};

TEST_F(Alone, AKernelRunsOnTheThreadsThatItIsLent) {
  static std::atomic<int64_t> started = 0;
  const auto on_new_threads = [](int64_t workers, const std::function<void(int64_t)>& work) {
    std::vector<std::thread> threads(workers);
    for (int64_t i = 0; i < workers; ++i, ++started) threads[i] = std::thread(work, i);
    for (std::thread& thread : threads) thread.join();
  };
  const auto tables = std::make_shared<const Tables<double>>(A.data(), system.B.data(), kSize, 32);
  for (const Threads threads : {Threads{}, Threads{3, on_new_threads}}) {
    problem.threads = threads;
    Matrix y(kChannels, kLength);
    chunked_forward<double>(
        problem, {.shared = {tables}},
        {.u = {u.data(), 0, kChannels, 1}, .C = C.data(), .y = {y.data(), 0, kChannels, 1}});
    EXPECT_LT(error_of(y), 1e-12);
    EXPECT_EQ(started, threads.count > 1 ? 3 : 0);
  }
}

TEST_F(Alone, AMemoryStreams) {
  const auto listed = [](const Matrix& matrix) {
    return std::vector(matrix.data(), matrix.data() + matrix.size());
  };
  runtime::ModelWeights<double> weights{kChannels, kChannels, kChannels};
  weights.memories.push_back({.size = kSize, .groups = 1, .A = listed(A), .B = listed(system.B)});
  weights.stages.push_back({.C = listed(C), .D = std::vector<double>(kChannels)});
  const runtime::Engine<double> engine(weights);
  const Buffer<double> memory(engine.values_for(1));
  Matrix y(kChannels, kLength);
  EXPECT_TRUE(runtime::Runner<double>(engine, 1, memory.data()).run(u.data(), y.data(), kLength));
  EXPECT_LT(error_of(y), 1e-12);
}

}  // namespace
}  // namespace lagssm::cpu
