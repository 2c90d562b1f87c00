//! Waits for the command while staying out of its way.
//!
//! We stay only to speak after it has ended. Until then it should seem that there is one process:
//! signals sent to us are passed on, we stop when it stops, and we end as it ended.

use libc::{c_int, pid_t, sighandler_t, siginfo_t, sigset_t};
use std::io;
use std::mem;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::ptr;

pub fn wait_for(mut command: Command) -> io::Result<ExitStatus> {
    // Blocked from before the fork, so that none is lost.
    let inherited_mask = set_mask(libc::SIG_BLOCK, &every_signal());
    // While SIGCHLD is ignored, the kernel throws exit statuses away.
    restore_in_child(&mut command, libc::SIGCHLD, disposition(libc::SIGCHLD));
    set_disposition(libc::SIGCHLD, libc::SIG_DFL);
    let supervisor = own_pid();
    let in_child = move || {
        // SIGKILL cannot be passed on, so the kernel is asked to do it.
        // SAFETY: neither call takes a pointer.
        if unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) == 0 && libc::getppid() != supervisor
        } {
            send(own_pid(), libc::SIGKILL);
        }
        set_mask(libc::SIG_SETMASK, &inherited_mask);
        Ok(())
    };
    // SAFETY: the closure makes only system calls.
    let child = unsafe { command.pre_exec(in_child) }.spawn()?.id() as pid_t;
    release_descriptors();

    loop {
        let info = next_signal();
        if is_for_us_alone(&info, child) {
            pass_on(&info, child);
        }
        if let Some(status) = poll(child)? {
            match status.stopped_signal() {
                Some(signal) => stop_too(signal),
                None => return Ok(status),
            }
        }
    }
}

/// Dies of the signal that the command died of, or else gives its exit status.
pub fn mirror(status: ExitStatus) -> c_int {
    let Some(signal) = status.signal() else { return libc::WEXITSTATUS(status.into_raw()) };
    // A core file of ours would overwrite the command's.
    // SAFETY: the call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
    suffer(signal);
    // The first process of a container cannot be killed from within.
    128 + signal
}

pub fn disposition(signal: c_int) -> sighandler_t {
    // SAFETY: all zeros is a valid sigaction, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction
    }
}

pub fn restore_in_child(command: &mut Command, signal: c_int, inherited: sighandler_t) {
    let restore = move || {
        set_disposition(signal, inherited);
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(restore) };
}

/// Whether the command misses this signal unless we pass it on.
fn is_for_us_alone(info: &siginfo_t, child: pid_t) -> bool {
    use libc::{SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH};
    match (info.si_code, info.si_signo) {
        // A terminal signals the whole process group.
        (libc::SI_KERNEL, SIGINT | SIGQUIT | SIGTSTP | SIGTTIN | SIGTTOU | SIGWINCH) => false,
        // A hang-up goes to the session's leader, and only later to the group.
        // SAFETY: the call takes no pointer.
        (libc::SI_KERNEL, SIGHUP | SIGCONT) => own_pid() == unsafe { libc::getsid(0) },
        (libc::SI_KERNEL, _) => true,
        (1.., SIGCHLD) => false,
        // The command signalled its own group, or its parent.
        // SAFETY: a signal that a process sent names that process.
        _ => child != unsafe { info.si_pid() },
    }
}

fn pass_on(info: &siginfo_t, child: pid_t) {
    if info.si_code == libc::SI_QUEUE {
        // SAFETY: a queued signal carries a value, which the kernel does not follow.
        unsafe { libc::sigqueue(child, info.si_signo, info.si_value()) };
    } else {
        send(child, info.si_signo);
    }
}

/// Lets a shell see its job stop. Whoever sent SIGSTOP to the command alone will continue it
/// alone, and leave us stopped; so we follow that signal only where a user can type `fg`.
fn stop_too(signal: c_int) {
    // SAFETY: neither call takes a pointer.
    if signal != libc::SIGSTOP || unsafe { libc::tcgetpgrp(libc::STDERR_FILENO) == libc::getpgrp() }
    {
        suffer(signal);
    }
}

/// Takes the default action of `signal`.
fn suffer(signal: c_int) {
    let mut others = every_signal();
    // SAFETY: the set is initialised.
    unsafe { libc::sigdelset(&mut others, signal) };
    set_disposition(signal, libc::SIG_DFL);
    send(own_pid(), signal);
    let before = set_mask(libc::SIG_SETMASK, &others);
    set_mask(libc::SIG_SETMASK, &before);
}

/// Closes all but standard error, so that a pipe ends when the command closes it.
fn release_descriptors() {
    // SAFETY: nothing in this process owns a descriptor now. Before Linux 5.9 the last call fails,
    // and the higher descriptors close when we exit.
    unsafe {
        libc::close(libc::STDIN_FILENO);
        libc::close(libc::STDOUT_FILENO);
        libc::syscall(libc::SYS_close_range, libc::STDERR_FILENO + 1, c_int::MAX, 0);
    }
}

fn poll(child: pid_t) -> io::Result<Option<ExitStatus>> {
    let mut status = 0;
    // SAFETY: `status` is writable.
    match unsafe { libc::waitpid(child, &mut status, libc::WNOHANG | libc::WUNTRACED) } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(None),
        _ => Ok(Some(ExitStatus::from_raw(status))),
    }
}

fn next_signal() -> siginfo_t {
    // SAFETY: all zeros is a valid siginfo_t. The call fails only when a stop interrupts it.
    unsafe {
        let mut info = mem::zeroed();
        while libc::sigwaitinfo(&every_signal(), &mut info) < 0 {}
        info
    }
}

fn every_signal() -> sigset_t {
    // SAFETY: all zeros is a valid set.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigfillset(&mut set);
        set
    }
}

/// Gives the mask as it was.
fn set_mask(how: c_int, set: &sigset_t) -> sigset_t {
    let mut before = *set;
    // SAFETY: both sets are initialised.
    unsafe { libc::sigprocmask(how, set, &mut before) };
    before
}

fn set_disposition(signal: c_int, disposition: sighandler_t) {
    // SAFETY: the disposition is SIG_DFL, or one that this process had before.
    unsafe { libc::signal(signal, disposition) };
}

fn send(process: pid_t, signal: c_int) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::kill(process, signal) };
}

fn own_pid() -> pid_t {
    std::process::id() as pid_t
}
