// counterpart FROM TO: loads a checkpoint into a small layer, and saves that with the same extras.
#include <iostream>

#include "lagssm/lagssm.h"

int main(int argc, char** argv) try {
  TORCH_CHECK(argc == 3, "usage: counterpart FROM TO");
  lagssm::LagSSMLayer layer(lagssm::LagSSMLayerOptions(2)
                                .memory({lagssm::warps::Exponential(), lagssm::bases::Legendre(3)})
                                .dt({0.01, 0.3}));
  const lagssm::NamedTensors extras = lagssm::load_checkpoint(*layer, argv[1]);
  lagssm::save_checkpoint(*layer, argv[2], extras);
  return 0;
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
