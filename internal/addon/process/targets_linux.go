package process

import (
	"bytes"
	"os"
	"slices"
	"strconv"
)

// targets returns what to signal in order to reach each live process once. Zombies are
// left out: in a container, nobody may ever reap them.
func (t *tree) targets() (targets []int) {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return t.groupAlone()
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		stat, _ := os.ReadFile("/proc/" + entry.Name() + "/stat") // It may have gone.
		// After the name, which may hold anything, come the state, the parent, the group and the session.
		fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		if len(fields) < 4 || string(fields[0]) == "Z" {
			continue
		}
		ours := func(field []byte) bool { return t.session != 0 && string(field) == strconv.Itoa(t.session) }
		switch {
		case ours(fields[2]):
			targets = append(targets, -t.session)
		case ours(fields[3]), t.key != "" && hasKey(entry.Name(), t.key):
			targets = append(targets, pid)
		}
	}
	slices.Sort(targets)
	return slices.Compact(targets)
}

func hasKey(pid, key string) bool {
	environment, _ := os.ReadFile("/proc/" + pid + "/environ") // It may be another user's.
	return slices.ContainsFunc(bytes.Split(environment, []byte{0}), func(v []byte) bool { return string(v) == KeyVariable+"="+key })
}
