package cli

import (
	"io"
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"meshflow/internal/logqueue"
)

// openLog returns a log on stderr that drops lines rather than hold up the controller.
// The command's final error goes through the same queue. Call flush before exiting.
func openLog(cmd *cobra.Command, level slog.Level) (log *slog.Logger, flush func()) {
	signal.Ignore(syscall.SIGPIPE) // a closed log pipe must not end the controller
	queue := logqueue.New(cmd.ErrOrStderr(), func(out io.Writer, lines uint64) {
		slog.New(slog.NewTextHandler(out, nil)).Warn("log lines were dropped because stderr did not take them", "lines", lines)
	})
	cmd.Root().SetErr(queue.Synced())
	flush = func() {
		_ = queue.Sync() // there is nowhere to report a failure
	}
	return slog.New(slog.NewTextHandler(queue, &slog.HandlerOptions{Level: level})), flush
}
