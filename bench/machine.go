package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
)

// describeMachine returns lines about the hardware and the versions. It leaves out
// what the operating system does not tell.
func describeMachine(l *lab) []string {
	hardware := []string{runtime.GOOS + "/" + runtime.GOARCH, fmt.Sprintf("%d CPUs", runtime.NumCPU())}
	if model := find("/proc/cpuinfo", `(?m)^model name\s*: (.*)`); model != "" {
		hardware = append(hardware, model)
	} else if out, err := l.command("sysctl", "-n", "machdep.cpu.brand_string").Output(); err == nil {
		hardware = append(hardware, strings.TrimSpace(string(out)))
	}
	if kib, err := strconv.ParseFloat(find("/proc/meminfo", `MemTotal:\s*(\d+)`), 64); err == nil {
		hardware = append(hardware, fmt.Sprintf("%.0f GiB of memory", kib/(1<<20)))
	}
	if kind := fileSystem(l.dir); kind != "" && l.server == nil {
		hardware = append(hardware, "files on "+kind)
	}
	if l.slow > 0 {
		hardware = append(hardware, fmt.Sprint(l.slow, " added to each sync"))
	}
	if load := find("/proc/loadavg", `^(\S+)`); load != "" {
		hardware = append(hardware, "a load average of "+load+" at the start")
	}

	versions := []string{runtime.Version()}
	for _, module := range []string{
		"github.com/dbos-inc/dbos-transact-golang", "github.com/cschleiden/go-workflows", "modernc.org/sqlite", "github.com/jackc/pgx/v5",
	} {
		if version := find("go.mod", regexp.QuoteMeta(module)+` (\S+)`); version != "" {
			versions = append(versions, module+" "+version)
		}
	}
	return []string{"Machine: " + strings.Join(hardware, ", "), "Versions, with the same drivers for all: " + strings.Join(versions, ", ")}
}

// find returns the pattern's group in a file, or nothing.
func find(path, pattern string) string {
	text, _ := os.ReadFile(path)
	if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
		return string(match[1])
	}
	return ""
}

// fileSystem returns the kind of file system that holds dir, on Linux.
func fileSystem(dir string) (kind string) {
	mounts, _ := os.ReadFile("/proc/mounts")
	longest := 0
	for line := range strings.Lines(string(mounts)) {
		if f := strings.Fields(line); len(f) > 2 && len(f[1]) >= longest && strings.HasPrefix(dir, strings.TrimSuffix(f[1], "/")+"/") {
			kind, longest = f[2], len(f[1])
		}
	}
	if kind == "tmpfs" {
		kind += " (memory, where a sync costs nothing: choose a disk with -dir)"
	}
	return kind
}
