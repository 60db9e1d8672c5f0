// Each header gives a `geometry` and a `kernel` for its arguments.
#include "lagssm/cuda/launch.h"

#include <limits>
#include <stdexcept>

#include "lagssm/cuda/kernels/all_states.cuh"
#include "lagssm/cuda/kernels/carry.cuh"
#include "lagssm/cuda/kernels/chunks.cuh"
#include "lagssm/cuda/kernels/few/adaptive_gradients.cuh"
#include "lagssm/cuda/kernels/few/discretize.cuh"
#include "lagssm/cuda/kernels/few/gradients.cuh"
#include "lagssm/cuda/kernels/few/outputs.cuh"
#include "lagssm/cuda/kernels/few/starts.cuh"
#include "lagssm/cuda/kernels/few/sums.cuh"
#include "lagssm/cuda/kernels/legs.cuh"
#include "lagssm/cuda/kernels/readout.cuh"
#include "lagssm/cuda/kernels/step.cuh"
#include "lagssm/cuda/kernels/sum_outer.cuh"
#include "lagssm/cuda/kernels/tables.cuh"

namespace lagssm::cuda {

template <typename Arguments>
void launch(Stream stream, const Arguments& arguments) {
  const Geometry shape = geometry(arguments);
  if (shape.blocks > std::numeric_limits<int32_t>::max())
    throw std::length_error(
        "lagssm: u has too many sequences for one CUDA launch; split its batch");
  void (*const own)(Arguments) = kernel;
  launch_kernel(own, static_cast<unsigned>(shape.blocks), static_cast<unsigned>(shape.threads),
                shape.shared_bytes, stream, arguments);
}

// NOLINTBEGIN(bugprone-macro-parentheses): the argument is a template's name
#define LAGSSM_LAUNCHES(Arguments)                       \
  template void launch(Stream, const Arguments<float>&); \
  template void launch(Stream, const Arguments<double>&)
#define LAGSSM_FEW_LAUNCHES(Arguments)                      \
  template void launch(Stream, const Arguments<float, 4>&); \
  template void launch(Stream, const Arguments<float, 8>&); \
  template void launch(Stream, const Arguments<double, 4>&)
// NOLINTEND(bugprone-macro-parentheses)

LAGSSM_LAUNCHES(CompareTables);
LAGSSM_LAUNCHES(BuildTables);
LAGSSM_LAUNCHES(BuildReadout);
LAGSSM_LAUNCHES(UnbuildReadout);
LAGSSM_LAUNCHES(Push);
LAGSSM_LAUNCHES(Output);
LAGSSM_LAUNCHES(LearnRows);
LAGSSM_LAUNCHES(LearnTaps);
LAGSSM_LAUNCHES(Carry);
LAGSSM_LAUNCHES(FinishRows);
LAGSSM_LAUNCHES(AllStates);
LAGSSM_LAUNCHES(AllGradients);
LAGSSM_LAUNCHES(SumOuter);
LAGSSM_LAUNCHES(Step);
LAGSSM_LAUNCHES(Legs);
template void launch(Stream, const BuildLegsRule&);
LAGSSM_FEW_LAUNCHES(FewPush);
LAGSSM_FEW_LAUNCHES(FewCarry);
LAGSSM_FEW_LAUNCHES(FewOutputs);
LAGSSM_FEW_LAUNCHES(FewGradients);
LAGSSM_FEW_LAUNCHES(FewSums);
LAGSSM_FEW_LAUNCHES(AdaptivePush);
LAGSSM_FEW_LAUNCHES(AdaptiveCarry);
LAGSSM_FEW_LAUNCHES(AdaptiveOutputs);
LAGSSM_FEW_LAUNCHES(AdaptiveGradients);
template void launch(Stream, const Discretize&);

}  // namespace lagssm::cuda
