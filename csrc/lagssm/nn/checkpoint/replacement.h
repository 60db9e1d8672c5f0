#pragma once

#include <filesystem>
#include <functional>

#include "lagssm/export.h"

namespace lagssm::detail {

/// Has `write` make a new file beside `path`, which then takes its place, so that the old file is
/// never at risk. Symbolic links are followed, a read-only file is refused, and the new file gets
/// the old one's mode and, if allowed, its owner. Other hard links keep the old contents.
///
/// It also deletes what killed saves have left in that folder. Throws std::system_error.
LAGSSM_API void replace_file(const std::filesystem::path& path,
                             const std::function<void(const std::filesystem::path&)>& write);

}  // namespace lagssm::detail
