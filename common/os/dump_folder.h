// Where dumps and the plan live. Signal-safe.
#pragma once

#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::os {

// Errors of the functions below, beyond the kernel's.
inline constexpr int kOthersCanWrite = 4096;
inline constexpr int kOthersLink = 4097;

// Like error_text, but knows those too.
std::string_view folder_error_text(int error);

// Appends the effective user's default folder.
void append_default_folder(Path& path);

// Opens a folder that the user named, creating it and its parents on request. Root may use one that
// belongs to another user, as a daemon does before it becomes that user.
Descriptor open_folder(const Path& path, bool create);

// Opens the default folder. It lies in a directory that everyone can write, so a link, or a folder
// that someone else owns or can write, is refused with EACCES.
Descriptor open_default_folder(bool create);

// Creates a file that only its owner can read and write, whatever the umask.
Descriptor create_private_file(int folder, const char* name);

// Opens a file for reading, if only this user and root can have written it.
Descriptor open_trusted_file(int folder, const char* name);

}  // namespace ptmon::os
