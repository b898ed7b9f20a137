/* Tells a process that was stopped on purpose from one that crashed, by a mark in the header of its
 * file. Whoever sends it a signal from a recorded process makes the mark. So does the process
 * itself, when SIGTERM or SIGHUP from anywhere is about to end it. */
#include "probe.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

static const int polite[] = {SIGTERM, SIGHUP};

/* Safe in a signal handler. */
void
mark_stopped(int folder, const char *path)
{
    int descriptor = openat(folder, path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    uint8_t header[LAYOUT_HEADER_BYTES], mark[] = {LAYOUT_STOPPED & 255, LAYOUT_STOPPED >> 8};
    if (descriptor < 0)
        return;
    if (read(descriptor, header, sizeof header) == sizeof header && !memcmp(header, MAGIC, 8))
        (void)!pwrite(descriptor, mark, sizeof mark, sizeof header - sizeof mark);
    close(descriptor);
}

/* `target` is as for kill(2). */
void
mark_signalled(pid_t target, int number)
{
    if (number != SIGKILL && number != SIGTERM && number != SIGINT && number != SIGHUP
        && number != SIGQUIT)
        return;
    char folder[PATH_MAX];
    char *stem = strrchr(strcpy(folder, writer_prefix()), '/');
    if (!stem)
        return;
    *stem++ = 0;
    DIR *listing = opendir(folder);
    for (struct dirent *entry; listing && (entry = readdir(listing));) {
        if (strncmp(entry->d_name, stem, strlen(stem)))
            continue;
        pid_t pid = atoi(entry->d_name + strlen(stem));
        bool is_meant = target > 0 ? pid == target : getpgid(pid) == (target ? -target : getpgrp());
        if (pid > 0 && is_meant && kill(pid, 0) == 0)
            mark_stopped(dirfd(listing), entry->d_name);
    }
    if (listing)
        closedir(listing);
}

/* The signal stays blocked until this returns, and then does what it would have done. */
static void
end_by_signal(int number)
{
    int saved = errno;
    writer_stop_by_signal();
    signal(number, SIG_DFL);
    raise(number);
    errno = saved;
}

/* It stands in for the default action only, and Python goes on seeing that. */
void
catch_endings(bool wanted)
{
    void (*from)(int) = wanted ? SIG_DFL : end_by_signal, (*to)(int) = wanted ? end_by_signal : SIG_DFL;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(polite); i++) {
        struct sigaction now, next = {.sa_handler = to, .sa_flags = SA_RESTART};
        if (sigaction(polite[i], NULL, &now) == 0 && now.sa_handler == from)
            sigaction(polite[i], &next, NULL);
    }
}
