// Trains a small model in C++ alone, to tell which of four tones is hidden in noise.
//
//   train [CHECKPOINT]
#include <torch/optim/adamw.h>

#include <iostream>

#include "classifier.h"

namespace {

constexpr int64_t kTones = 4;
constexpr int64_t kLength = 200;

lagssm::TensorPair noisy_tones(int64_t count) {
  const at::Tensor labels = at::randint(kTones, {count}, at::kLong);
  const at::Tensor phases =
      0.1 * (labels + 1).view({-1, 1}) * at::arange(kLength) + 7 * at::rand({count, 1});
  return {(phases.sin() + at::randn({count, kLength})).unsqueeze(2), labels};
}

}  // namespace

int main(int argc, char** argv) try {
  at::manual_seed(0);
  Classifier model(1, kTones, 1, lagssm::LagSSMLayerOptions(16));
  torch::optim::AdamW optimizer(model.parameters(), 0.02);
  for (int step = 1; step <= 200; ++step) {
    const auto [sequences, labels] = noisy_tones(32);
    const at::Tensor loss = at::cross_entropy_loss(model.forward(sequences), labels);
    optimizer.zero_grad();
    loss.backward();
    optimizer.step();
    if (step % 50 == 0) std::cout << "step " << step << " loss " << loss.item<double>() << '\n';
  }

  const at::NoGradGuard no_grad;
  const auto [sequences, labels] = noisy_tones(500);
  const at::Tensor scores = model.forward(sequences);
  std::cout << "accuracy " << scores.argmax(1).eq(labels).to(at::kDouble).mean().item<double>()
            << '\n';
  if (argc > 1)
    lagssm::save_checkpoint(model, argv[1], {{"sequences", sequences}, {"scores", scores}});
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
