// Package zone describes a time's zone as text, and puts a time back in it. JSON
// keeps only the offset, which does not say what the same hour is a day later.
//
// Descriptions are stored, so they are part of the format:
//
//	""             UTC, or a machine's own zone that equals it from now on
//	"zone NAME"    a zone of the IANA database
//	"fixed NAME"   a fixed offset; the name may be empty
//	"local NAME"   a machine's own zone; the name is empty if it is not known
//	"steady NAME"  the same, when its offset never changes again
package zone

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"
)

const (
	database = "zone "
	fixed    = "fixed "
	local    = "local "
	steady   = "steady "
)

var (
	// loaded holds zones by description, since loading one reads a file.
	loaded sync.Map
	// standIns holds the loaded zones that stand for another machine's own.
	standIns sync.Map
)

// Of describes the zone of t.
func Of(t time.Time) string {
	loc := t.Location()
	if loc == time.UTC {
		return ""
	}
	name := loc.String()
	abbreviation, offset := t.Zone()
	start, end := t.ZoneBounds()
	if loc == time.Local && name == "Local" {
		name = machineZone()
	}
	switch own := isLocal(loc); {
	case offset == 0 && end.IsZero() && (own || name == "UTC"):
		return ""
	case own && end.IsZero():
		return steady + name
	case own:
		return local + name
	case start.IsZero() && end.IsZero() && abbreviation == name:
		return fixed + name
	default:
		return database + name
	}
}

// Named is [Of] for a zone that was chosen by name, and is empty for any other.
// JSON decodes an offset as the machine's own zone on some machines and as a fixed
// one on others, so those two must count alike wherever a checkpoint is replayed.
func Named(t time.Time) string {
	if loc := t.Location(); loc == time.UTC || isLocal(loc) || loc.String() == "" {
		return ""
	}
	return Of(t)
}

func isLocal(loc *time.Location) bool {
	if loc == time.Local {
		return true
	}
	_, ok := standIns.Load(loc)
	return ok
}

// machineZone returns the IANA name of time.Local, where the system tells it.
var machineZone = sync.OnceValue(func() string {
	target, _ := os.Readlink("/etc/localtime") // Without the link there is no name.
	_, name, _ := strings.Cut(target, "zoneinfo/")
	return name
})

// Restore returns t, as JSON decoded it, in the zone that [Of] described.
func Restore(t time.Time, description string) (time.Time, error) {
	kind, name, _ := strings.Cut(description, " ")
	kind += " "
	_, offset := t.Zone()
	agrees := func(loc *time.Location) bool {
		_, there := t.In(loc).Zone()
		return there == offset
	}
	own := kind == local || kind == steady
	switch {
	case kind == fixed:
		return t.In(time.FixedZone(name, offset)), nil
	case own && agrees(time.Local) && (name == "" || Of(t.Local()) == description):
		return t.Local(), nil
	case name == "":
		return t, nil
	}
	loc, err := load(description, name, own)
	switch {
	case err == nil && agrees(loc):
		return t.In(loc), nil
	case kind == steady:
		return t.In(time.FixedZone("", offset)), nil
	case err != nil:
		return t, fmt.Errorf("this machine does not know the time zone %q; import time/tzdata", name)
	default:
		return t, fmt.Errorf("the time zone %q has another offset on this machine; update its zone database", name)
	}
}

func load(description, name string, standIn bool) (*time.Location, error) {
	if loc, ok := loaded.Load(description); ok {
		return loc.(*time.Location), nil
	}
	loc, err := time.LoadLocation(name)
	if err != nil {
		return nil, err
	}
	if standIn {
		standIns.Store(loc, true)
	}
	loaded.Store(description, loc)
	return loc, nil
}
