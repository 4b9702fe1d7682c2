package logging

import (
	"bytes"
	"io"
	"log/syslog"
	"sync/atomic"
)

// An output takes whole lines from one goroutine, and writes them to stderr or to syslog.
type output struct {
	stderr   io.Writer
	toSyslog atomic.Bool
	syslog   *syslog.Writer // nil until it is needed. It connects again by itself.
}

// Write leaves the line on stderr while there is no syslog daemon.
func (o *output) Write(line []byte) (int, error) {
	if o.toSyslog.Load() && o.writeSyslog(line) == nil {
		return len(line), nil
	}
	return o.stderr.Write(line)
}

func (o *output) writeSyslog(line []byte) (err error) {
	if o.syslog == nil {
		o.syslog, err = syslog.New(syslog.LOG_DAEMON, "meshflow")
		if err != nil {
			return err
		}
	}
	// In both formats the level follows the time, which syslog has of its own.
	before, after, _ := bytes.Cut(line, []byte("level"))
	if bytes.HasPrefix(line, []byte("time=")) {
		line = line[len(before):]
	}
	switch level := bytes.TrimLeft(after, `":=`); {
	case bytes.HasPrefix(level, []byte("DEBUG")):
		return o.syslog.Debug(string(line))
	case bytes.HasPrefix(level, []byte("INFO")):
		return o.syslog.Info(string(line))
	case bytes.HasPrefix(level, []byte("WARN")):
		return o.syslog.Warning(string(line))
	}
	return o.syslog.Err(string(line))
}
