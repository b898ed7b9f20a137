/* Keeps a trial from changing anything that outlives it. The kernel enforces that, so it holds for
 * C code too: a system call that would do so ends the process. */
#include "probe.h"

#ifdef __linux__
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define ESCAPED 77 /* as in trying/sandbox.py */
#define MAX_RULES 4000
#define MAX_FILES 60 /* each takes 60 rules */

static const int forbidden[] = {
    __NR_socket, __NR_connect, __NR_bind, __NR_sendmsg, __NR_sendmmsg,
    __NR_execve, __NR_execveat, __NR_ptrace, __NR_mount,
    __NR_kill, __NR_rt_sigqueueinfo, 424 /* pidfd_send_signal */,
    __NR_unlinkat, __NR_mkdirat, __NR_mknodat, __NR_linkat, __NR_symlinkat, __NR_renameat2,
    __NR_truncate, __NR_fchmod, __NR_fchmodat, __NR_fchown, __NR_fchownat, __NR_utimensat,
    __NR_setxattr, __NR_lsetxattr, __NR_fsetxattr, __NR_removexattr, __NR_lremovexattr, __NR_fremovexattr,
    __NR_shmat, __NR_msgsnd, __NR_semop, __NR_semtimedop, __NR_mq_open,
#ifdef __NR_renameat
    __NR_renameat,
#endif
#ifdef __NR_open /* newer architectures have only the calls above */
    __NR_fork, __NR_vfork, __NR_creat, __NR_unlink, __NR_mkdir, __NR_rmdir, __NR_mknod, __NR_link,
    __NR_symlink, __NR_rename, __NR_chmod, __NR_chown, __NR_lchown, __NR_utime, __NR_utimes,
#endif
};
/* The C library falls back on calls whose arguments a filter can see. */
static const int absent[] = {425 /* io_uring_setup */, 435 /* clone3 */, 437 /* openat2 */, 452 /* fchmodat2 */};
static const int writing[] = {__NR_write, __NR_writev, __NR_pwrite64, __NR_pwritev, __NR_pwritev2,
                              __NR_ftruncate, __NR_fallocate, __NR_sendfile, __NR_sendto,
                              __NR_fcntl, __NR_flock /* a database takes a lock before it writes */};

static struct sock_filter rules[MAX_RULES];
static unsigned count;

static void
add(int code, unsigned operand, int if_so, int if_not)
{
    if (count < MAX_RULES)
        rules[count] = (struct sock_filter){code, if_so, if_not, operand};
    count++;
}

/* The call gets the verdict if the test of its argument comes out as `wanted`. With NONE for the
 * argument, it always does. */
static void
rule(int call, int argument, int test, unsigned operand, bool wanted, unsigned verdict)
{
    add(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr), 0, 0);
    add(BPF_JMP | BPF_JEQ | BPF_K, call, 0, argument == NONE ? 1 : 3);
    if (argument != NONE) {
        add(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * argument + 4 * PY_BIG_ENDIAN, 0, 0);
        add(BPF_JMP | test | BPF_K, operand, !wanted, wanted);
    }
    add(BPF_RET | BPF_K, verdict, 0, 0);
}

static void
escape(int number)
{
    _exit(ESCAPED);
}

static int
confine(PyObject *files, PyObject *spans)
{
    count = 0;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(forbidden); i++)
        rule(forbidden[i], NONE, 0, 0, true, SECCOMP_RET_TRAP);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(absent); i++)
        rule(absent[i], NONE, 0, 0, true, SECCOMP_RET_ERRNO | ENOSYS);
    rule(__NR_clone, 0, BPF_JSET, CLONE_THREAD, false, SECCOMP_RET_TRAP);
    /* With no address it goes to a socket pair of the trial's own, as an event loop has. */
    rule(__NR_sendto, 5, BPF_JEQ, 0, false, SECCOMP_RET_TRAP);
    unsigned changing = O_WRONLY | O_RDWR | O_CREAT | O_TRUNC;
    rule(__NR_openat, 2, BPF_JSET, changing, true, SECCOMP_RET_TRAP);
#ifdef __NR_open
    rule(__NR_open, 1, BPF_JSET, changing, true, SECCOMP_RET_TRAP);
#endif
    /* The files have been reopened for reading, so one beyond the limit is safe too: the attempt
     * to write to it merely fails, instead of ending the trial. */
    for (Py_ssize_t at = 0; at < Py_MIN(PyList_GET_SIZE(files), MAX_FILES); at++) {
        unsigned file = PyLong_AsLong(PyList_GET_ITEM(files, at));
        for (size_t i = 0; i < Py_ARRAY_LENGTH(writing); i++)
            rule(writing[i], 0, BPF_JEQ, file, true, SECCOMP_RET_TRAP);
        /* It stays open, or the trial's own files would get its number and count as escapes. */
        rule(__NR_close, 0, BPF_JEQ, file, true, SECCOMP_RET_ERRNO | 0);
    }
    add(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0, 0);
    for (Py_ssize_t at = 0; at < PyList_GET_SIZE(spans); at++) {
        unsigned long long start, end;
        if (!PyArg_ParseTuple(PyList_GET_ITEM(spans, at), "KK", &start, &end)
            || mprotect((void *)(uintptr_t)start, end - start, PROT_READ))
            return -1;
    }
    signal(SIGSYS, escape);
    signal(SIGSEGV, escape);
    struct sock_fprog program = {count, rules};
    return prctl(PR_SET_PDEATHSIG, SIGKILL) || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
           || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
}

#define create_in_memory() syscall(__NR_memfd_create, "copy", 0)
#else
#define confine(files, spans) (errno = ENOSYS)
#define create_in_memory() (errno = ENOSYS, -1)
#endif

PyObject *
contain(PyObject *module, PyObject *arguments)
{
    PyObject *files, *spans;
    if (!PyArg_ParseTuple(arguments, "O!O!", &PyList_Type, &files, &PyList_Type, &spans))
        return NULL;
    if (confine(files, spans))
        return PyErr_Occurred() ? NULL : PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

/* A Python that was built against an old C library has no os.memfd_create. */
PyObject *
memory_file(PyObject *module, PyObject *unused)
{
    long file = create_in_memory();
    return file < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(file);
}
