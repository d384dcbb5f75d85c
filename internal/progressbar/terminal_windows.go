package progressbar

import "golang.org/x/sys/windows"

// enableControls asks the console to act on escape sequences, and reports whether it will.
func enableControls(fd uintptr) bool {
	var mode uint32
	console := windows.Handle(fd)
	return windows.GetConsoleMode(console, &mode) == nil &&
		windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}
