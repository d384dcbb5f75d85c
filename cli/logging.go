package cli

import (
	"context"
	"log/slog"
	"strings"

	"github.com/durable/durable"
)

// reporting returns the options that say how much an executing engine prints.
func (p *program) reporting(quiet, showProgress bool) durable.Option {
	logger := durable.Logger(p.logger(quiet))
	if !showProgress {
		return logger
	}
	return durable.Options(logger, durable.ShowProgress(progress{p.console}))
}

func (p *program) logger(quiet bool) *slog.Logger {
	level := slog.LevelInfo
	if quiet {
		level = slog.LevelWarn
	}
	return slog.New(withoutGoAdvice{slog.NewTextHandler(p.console, &slog.HandlerOptions{Level: level})})
}

// withoutGoAdvice drops the engine's hint about RestartIfDone. The run command gives
// its own, which names the flag.
type withoutGoAdvice struct{ slog.Handler }

func (h withoutGoAdvice) Handle(ctx context.Context, r slog.Record) error {
	if r.Level == slog.LevelInfo && strings.HasPrefix(r.Message, "durable: ") && strings.Contains(r.Message, "RestartIfDone") {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}
