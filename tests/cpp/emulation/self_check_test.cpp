// The check before first use. Python's tests have the warning and the portable form that follow.
#include "lagssm/cuda/self_check.h"

#include <fstream>
#include <regex>
#include <set>

#include "emulated.h"

namespace lagssm::testing {
namespace {

// As launch.cu lists them.
std::set<std::string> names_of_kernels() {
  std::ifstream source(LAGSSM_SOURCE_DIR "/csrc/lagssm/cuda/launch.cu");
  const std::regex listed(R"(^(?:LAGSSM_\w+\(|template void launch\(Stream, const )(\w+)[)&].*)");
  std::set<std::string> names;
  std::smatch match;
  for (std::string line; std::getline(source, line);) {
    if (std::regex_match(line, match, listed)) names.insert(match[1]);
  }
  return names;
}

TEST_F(Settings, TheCheckPassesAndDrawsNoRandomNumbers) {
  at::manual_seed(1);
  const at::Tensor expected = at::rand({3});
  at::manual_seed(1);
  EXPECT_EQ(cuda::first_fault(at::kCPU), "");
  EXPECT_TRUE(at::rand({3}).equal(expected));
}

TEST_F(Settings, TheCheckNoticesEachKernelThatDoesNothing) {
  const std::set<std::string> names = names_of_kernels();
  ASSERT_EQ(names.size(), 26);
  // Fills new tensors with NaN, or they might hold the right answers of an earlier run.
  at::globalContext().setDeterministicAlgorithms(true, false);
  emulation::settings.graph = 9;  // which finds no tables kept
  emulation::settings.has_memory = false;
  for (const std::string& name : names) {
    emulation::settings.idle_kernel = name;
    EXPECT_NE(cuda::first_fault(at::kCPU).find("the error of"), std::string::npos) << name;
  }
  at::globalContext().setDeterministicAlgorithms(false, false);
}

TEST_F(Settings, TheCheckReportsALaunchThatFails) {
  emulation::settings.refuses_launches = true;
  EXPECT_EQ(cuda::first_fault(at::kCPU), "training: no kernel image is available");
}

}  // namespace
}  // namespace lagssm::testing
