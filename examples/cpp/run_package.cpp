// Runs an AOTInductor package on one sequence of single numbers, and prints its first output.
//
//   run_package MODEL.pt2 < samples
//
// It names nothing of lagssm: linking the library is what registers the operators.
#include <ATen/ops/tensor.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>

#include <iostream>
#include <iterator>

int main(int argc, char** argv) try {
  TORCH_CHECK(argc == 2, "usage: run_package MODEL.pt2 < samples");
  const std::vector<float> samples(std::istream_iterator<float>(std::cin), {});
  TORCH_CHECK(std::cin.eof(), "sample ", samples.size() + 1, " is not a number");
  torch::inductor::AOTIModelPackageLoader package(argv[1]);
  const at::Tensor output = package.run({at::tensor(samples).view({1, -1, 1})}).at(0);
  for (const at::Tensor& value : output.flatten().unbind()) std::cout << value.item<float>() << ' ';
  std::cout << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
