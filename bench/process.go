package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/durable/durable/bench/internal/trial"
)

// patience is how long a trial may take before it counts as stuck.
const patience = 3 * time.Minute

// process is a trial under way.
type process struct {
	cmd     *exec.Cmd
	started time.Time
	in      io.WriteCloser
	out     *bufio.Scanner
	// wait returns how the process ended, with what it logged.
	wait func() error
}

// start starts a trial, which tidy ends if nothing else has.
func (l *lab) start(s system, spec trial.Spec) (*process, error) {
	argument, err := json.Marshal(spec)
	if err != nil {
		return nil, err
	}
	var logged bytes.Buffer
	p := &process{cmd: l.trial(s, string(argument))}
	p.cmd.Stderr = &logged
	if p.in, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p.out, p.started = bufio.NewScanner(out), time.Now()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	watchdog := time.AfterFunc(patience, func() { _ = p.cmd.Process.Kill() })
	p.wait = sync.OnceValue(func() error {
		err := p.cmd.Wait()
		if !watchdog.Stop() {
			err = fmt.Errorf("no end after %v", patience)
		}
		if err != nil {
			return fmt.Errorf("%w: %s", err, strings.TrimSpace(logged.String()[max(logged.Len()-2000, 0):]))
		}
		return nil
	})
	l.undo = append(l.undo, func() error {
		p.kill()
		return nil
	})
	return p, nil
}

// ready returns at the moment that the trial says it is.
func (p *process) ready() error {
	for p.out.Scan() {
		if p.out.Text() == trial.Ready {
			return nil
		}
	}
	return errors.Join(errors.New("the process ended too soon"), p.wait())
}

// result ends the trial's input, and returns what it measured.
func (p *process) result() (r trial.Result, err error) {
	_ = p.in.Close() // If the process has gone, wait says why.
	var last string
	for p.out.Scan() {
		last = p.out.Text()
	}
	if err := p.wait(); err != nil {
		return r, err
	}
	err = json.Unmarshal([]byte(last), &r)
	return r, err
}

// kill is SIGKILL, or its like, and does nothing to a process that has ended.
func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	_ = p.wait()
}
