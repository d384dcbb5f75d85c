//go:build !windows

package progressbar

func enableControls(uintptr) bool { return true }
