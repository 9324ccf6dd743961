/* SPDX-License-Identifier: MIT */
/*
 * The netmalloc command. main.c chooses a subcommand, and each of the other
 * files in this folder is one:
 *
 *   run.c  sweep.c  trace.c  running a program on far memory
 *   plot.c                   drawing what sweep and trace have written
 *   load.c  swap.c           setting the machine up
 *   doctor.c  stat.c         checking it, and showing its counters
 *   topic.c                  listing topics, sending and receiving
 *
 * The subcommands call job/ to launch a program, and both call lib/.
 */
#ifndef NM_CLI_H
#define NM_CLI_H

#include "job/job.h"
#include "lib/lib.h"

int run_command(int argc, char **argv);
int load_command(int argc, char **argv);
int unload_command(int argc, char **argv);
int swap_command(int argc, char **argv);
int doctor_command(int argc, char **argv);
int topic_command(int argc, char **argv);
int stat_command(int argc, char **argv);
int sweep_command(int argc, char **argv);
int trace_command(int argc, char **argv);
int plot_command(int argc, char **argv);

/* topic.c */
#define TOPICS_REMEDY \
	"load with key_file= or topics=local, or without encrypt=0"
const char *topics_confinement(void);
const char *topics_exposure(void);
bool topics_are_off(void);

/* plot.c */
int draw(const char *input, const char *output);

#endif
