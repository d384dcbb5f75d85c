package process

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

// tree is a command and its descendants, in a job object. Windows kills them when the
// job's handle is closed, as it is when the program dies.
type tree struct {
	job windows.Handle
	pid uint32
}

// start keeps the command suspended until it is in the job, so that no descendant
// misses that. In a group of its own, it does not get the console's Ctrl-C.
func start(_ context.Context, cmd *exec.Cmd, _ *Spec) (_ *tree, err error) {
	if err := checkBatchFile(cmd); err != nil {
		return nil, err
	}
	t := new(tree)
	if t.job, err = windows.CreateJobObject(nil, nil); err != nil {
		return nil, fmt.Errorf("creating a job object: %w", err)
	}
	defer func() {
		if err != nil {
			t.release()
		}
	}()
	var limits windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION
	limits.BasicLimitInformation.LimitFlags = windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | windows.JOB_OBJECT_LIMIT_BREAKAWAY_OK
	if _, err := windows.SetInformationJobObject(t.job, windows.JobObjectExtendedLimitInformation,
		uintptr(unsafe.Pointer(&limits)), uint32(unsafe.Sizeof(limits))); err != nil {
		return nil, fmt.Errorf("setting up a job object: %w", err)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.CREATE_SUSPENDED | windows.CREATE_NEW_PROCESS_GROUP}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	t.pid = uint32(cmd.Process.Pid)
	if err := t.adopt(); err != nil {
		_, _ = cmd.Process.Kill(), cmd.Wait()
		return nil, fmt.Errorf("putting the command in a job object: %w", err)
	}
	return t, nil
}

// checkBatchFile refuses the arguments that cmd.exe, which runs such files, would read as code.
func checkBatchFile(cmd *exec.Cmd) error {
	batch := slices.Contains([]string{".bat", ".cmd"}, strings.ToLower(filepath.Ext(strings.TrimRight(cmd.Path, ". "))))
	if found, err := exec.LookPath(filepath.Join(cmd.Dir, cmd.Path)); err == nil && !batch {
		batch = slices.Contains([]string{".bat", ".cmd"}, strings.ToLower(filepath.Ext(found)))
	}
	if batch && strings.ContainsAny(strings.Join(cmd.Args[1:], ""), "\"%!^&|<>\r\n") {
		return &exec.Error{Name: cmd.Args[0], Err: errors.New(`a batch file would read one of " % ! ^ & | < > or a line break in an argument as code; ` +
			"pass that value in the environment")}
	}
	return nil
}

// adopt puts the process in the job, and lets its one thread run.
func (t *tree) adopt() error {
	process, err := windows.OpenProcess(windows.PROCESS_SET_QUOTA|windows.PROCESS_TERMINATE, false, t.pid)
	if err != nil {
		return err
	}
	if err := errors.Join(windows.AssignProcessToJobObject(t.job, process), windows.CloseHandle(process)); err != nil {
		return err
	}
	threads, err := windows.CreateToolhelp32Snapshot(windows.TH32CS_SNAPTHREAD, 0)
	if err != nil {
		return err
	}
	defer windows.CloseHandle(threads) //nolint:errcheck // It was only read.
	entry := windows.ThreadEntry32{Size: uint32(unsafe.Sizeof(windows.ThreadEntry32{}))}
	for err = windows.Thread32First(threads, &entry); err == nil && entry.OwnerProcessID != t.pid; {
		err = windows.Thread32Next(threads, &entry)
	}
	if err != nil {
		return err
	}
	thread, err := windows.OpenThread(windows.THREAD_SUSPEND_RESUME, false, entry.ThreadID)
	if err != nil {
		return err
	}
	_, err = windows.ResumeThread(thread)
	return errors.Join(err, windows.CloseHandle(thread))
}

func (t *tree) gone() bool {
	// This is JOBOBJECT_BASIC_ACCOUNTING_INFORMATION.
	var counts struct {
		_      [4]int64
		_, _   uint32
		active uint32
		_      uint32
	}
	err := windows.QueryInformationJobObject(t.job, windows.JobObjectBasicAccountingInformation,
		uintptr(unsafe.Pointer(&counts)), uint32(unsafe.Sizeof(counts)), nil)
	return err == nil && counts.active == 0
}

// end sends Ctrl-Break, if there is a console, and kills what is left after the grace period.
func (t *tree) end() {
	if windows.GenerateConsoleCtrlEvent(windows.CTRL_BREAK_EVENT, t.pid) == nil {
		await(context.Background(), grace, t.gone)
	}
	t.sweep(true)
}

// sweep is not polite: Ctrl-Break for a group whose leader has gone may reach the whole console.
func (t *tree) sweep(bool) {
	if !t.gone() {
		_ = windows.TerminateJobObject(t.job, 1) // Closing the job does it too.
		await(context.Background(), time.Second, t.gone)
	}
}

func (t *tree) release() { _ = windows.CloseHandle(t.job) }

func exitOf(state *os.ProcessState) Exit { return Exit{Code: state.ExitCode()} }

func drain(*os.File, io.Writer, []byte) {}
