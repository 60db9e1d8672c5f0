#pragma once

#include <filesystem>
#include <functional>

#include "lagssm/export.h"

namespace lagssm::detail {

/// Has `write` make the file at `path`, as if it opened that path itself: links are followed, an
/// existing file keeps its mode, owner and other names, and a read-only one is refused.
///
/// But `write` is given a new file beside it, which then takes its place, so that a crash leaves
/// the old one whole. Throws std::system_error.
LAGSSM_API void replace_file(const std::filesystem::path& path,
                             const std::function<void(const std::filesystem::path&)>& write);

}  // namespace lagssm::detail
