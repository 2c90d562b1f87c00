//! How much memory and how many processors the process may use.

use super::print::Text;

/// The start of a file, or nothing if it cannot be read.
fn read<'a>(path: std::fmt::Arguments, buffer: &'a mut [u8]) -> &'a str {
    let path = Text::<1024>::new(path);
    // Raw calls, because the wrappers are points where the thread could be cancelled.
    // SAFETY: the path is NUL-terminated, and the kernel writes no more than the buffer holds.
    let length = super::keeping_errno(|| unsafe {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        let file = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags);
        if file < 0 {
            return 0;
        }
        let length = libc::syscall(libc::SYS_read, file, buffer.as_mut_ptr(), buffer.len());
        libc::syscall(libc::SYS_close, file);
        length.max(0) as usize
    });
    buffer[..length].utf8_chunks().next().map_or("", |chunk| chunk.valid())
}

/// The process's group for `controller` in the text of `/proc/self/cgroup`, and whether it is in
/// the unified hierarchy.
pub fn parse_cgroup<'a>(text: &'a str, controller: &str) -> Option<(&'a str, bool)> {
    let entries = || text.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let own = entries().find(|(names, _)| names.split(',').any(|name| name == controller));
    let (names, path) = own.or_else(|| entries().find(|(names, _)| names.is_empty()))?;
    Some((path.trim_end_matches('/'), names.is_empty()))
}

/// The number that a kernel file starts with. `max` and `-1` are no number.
pub fn parse_number(text: &str) -> Option<usize> {
    text.split_whitespace().next()?.parse().ok()
}

/// Whole processors in the text of `cpu.max`: a quota, then a period.
pub fn parse_quota(text: &str) -> Option<usize> {
    let (quota, period) = text.trim().split_once(char::is_whitespace)?;
    Some(parse_number(quota)?.checked_div(parse_number(period)?)?.max(1))
}

/// The least value of `limit` over the process's group and all groups above it.
fn least(controller: &str, limit: impl Fn(&str, bool) -> Option<usize>) -> Option<usize> {
    let mut buffer = [0; 2048];
    let text = read(format_args!("/proc/self/cgroup"), &mut buffer);
    let (group, unified) = parse_cgroup(text, controller)?;
    let mount = if unified { "" } else { controller };
    std::iter::successors(Some(group), |path| Some(path.rsplit_once('/')?.0))
        .map(|path| Text::<1024>::new(format_args!("/sys/fs/cgroup/{mount}{path}")))
        .filter_map(|folder| limit(folder.as_str(), unified))
        .min()
}

/// The memory limit of the process's control group. Above `memory.high` the kernel kills nothing,
/// but slows the process to a crawl.
pub fn cgroup_memory() -> Option<usize> {
    let limit = least("memory", |folder, unified| {
        let files: &[_] =
            if unified { &["memory.max", "memory.high"] } else { &["memory.limit_in_bytes"] };
        let number = |file| parse_number(read(format_args!("{folder}/{file}"), &mut [0; 64]));
        files.iter().filter_map(number).min()
    });
    limit.filter(|&bytes| bytes < physical_memory())
}

/// Processors that the process can keep busy, by its affinity and its quota.
pub fn processors() -> usize {
    allowed_processors().min(processor_quota().unwrap_or(usize::MAX))
}

fn allowed_processors() -> usize {
    let mut mask = [0u64; 128];
    // SAFETY: the kernel writes no more than the mask holds.
    unsafe { libc::sched_getaffinity(0, size_of_val(&mask), mask.as_mut_ptr().cast()) };
    mask.iter().map(|word| word.count_ones() as usize).sum::<usize>().max(1)
}

/// Whether the whole machine has fewer threads to run than the process has processors.
pub fn has_idle_processor() -> bool {
    let mut buffer = [0; 128];
    let runnable = read(format_args!("/proc/loadavg"), &mut buffer).split([' ', '/']).nth(3);
    runnable.and_then(parse_number).is_some_and(|threads| threads < allowed_processors())
}

/// The processors' worth of time that the control group allows, if it is rationed.
pub fn processor_quota() -> Option<usize> {
    least("cpu", |folder, unified| {
        let (mut first, mut second) = ([0; 64], [0; 64]);
        if unified {
            return parse_quota(read(format_args!("{folder}/cpu.max"), &mut first));
        }
        let quota = read(format_args!("{folder}/cpu.cfs_quota_us"), &mut first);
        let period = read(format_args!("{folder}/cpu.cfs_period_us"), &mut second);
        parse_quota(Text::<160>::new(format_args!("{quota} {period}")).as_str())
    })
}

/// Memory and swap together.
pub fn physical_memory() -> usize {
    // SAFETY: all zeroes are a valid `sysinfo`, which the kernel then fills.
    let info = unsafe {
        let mut info: libc::sysinfo = std::mem::zeroed();
        libc::sysinfo(&mut info);
        info
    };
    ((info.totalram + info.totalswap) as usize * info.mem_unit as usize).max(1 << 30)
}

/// The soft limit on `resource`, if it has one.
pub fn resource_limit(resource: impl Into<i64>) -> Option<usize> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: `limit` is a valid out-parameter.
    unsafe { libc::getrlimit(resource.into() as _, &mut limit) };
    (limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur as usize)
}

/// The most memory that the process has had resident since it began this program.
pub fn peak_resident() -> Option<usize> {
    let mut buffer = [0; 2048];
    let (_, rest) = read(format_args!("/proc/self/status"), &mut buffer).split_once("VmHWM:")?;
    parse_number(rest)?.checked_mul(1024)
}

/// The page faults that the process has taken; zero if the kernel does not say.
pub fn page_faults() -> usize {
    // SAFETY: plain data, filled in by the kernel.
    let usage = super::keeping_errno(|| unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    });
    (usage.ru_minflt + usage.ru_majflt) as usize
}

/// What `RLIMIT_AS` leaves to be mapped.
pub fn free_address_space() -> usize {
    resource_limit(libc::RLIMIT_AS).map_or(usize::MAX, |limit| {
        let pages = parse_number(read(format_args!("/proc/self/statm"), &mut [0; 128]));
        limit.saturating_sub(pages.map_or(limit / 4, |pages| pages * super::memory::page_size()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_controller_of_its_own_comes_before_the_unified_hierarchy() {
        let text = "4:memory:/a/b\n2:cpu,cpuacct:/\n0::/c:d\n";
        assert_eq!(parse_cgroup(text, "memory"), Some(("/a/b", false)));
        assert_eq!(parse_cgroup(text, "cpu"), Some(("", false)));
        assert_eq!(parse_cgroup(text, "io"), Some(("/c:d", true)));
        assert_eq!(parse_cgroup("nonsense", "io"), None);
    }

    #[test]
    fn quotas_round_down_to_at_least_one_processor() {
        assert_eq!(parse_quota("250000 100000\n"), Some(2));
        assert_eq!(parse_quota("5000\n 100000\n"), Some(1));
        for unlimited in ["max 100000", "-1\n 100000", "100 0", ""] {
            assert_eq!(parse_quota(unlimited), None);
        }
    }
}
