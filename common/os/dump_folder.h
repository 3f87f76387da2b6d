// Where dumps and the plan live. Signal-safe.
#pragma once

#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::os {

// Appends the effective user's default folder.
void append_default_folder(Path& path);

// Opens a folder that the user named, creating it and its parents on request.
Descriptor open_folder(const Path& path, bool create);

// Opens the default folder. It lies in a directory that everyone can write, so a link, or a folder
// that someone else owns or can write, is refused with EACCES.
Descriptor open_default_folder(bool create);

}  // namespace ptmon::os
