// What a model's file says of the model, for a host.
#pragma once

#include <string>
#include <vector>

namespace lagssm {

/// One of a model's last inputs. The runtime keeps it in range, and smooths its turns.
struct Knob {
  std::string name;
  double least = 0;
  double most = 1;
  double usual = 0;
};

/// A number that is 0 is not known, or is no limit. lagssm/runtime.h describes each.
struct About {
  std::string name{};
  std::vector<Knob> knobs{};
  double level = 0;
  double loudness = 0;
  double input_limit = 0;
  double output_limit = 0;
  double delay = 0;
};

}  // namespace lagssm
