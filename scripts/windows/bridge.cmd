@echo off
rem Runs `tiltloop bridge` with these arguments, and starts it again after a crash, a kill or a lost instrument.
rem A new bridge first removes the probe tilt that the last one left. A clean stop or a wrong option ends this script.
setlocal
if not defined TILTLOOP_PYTHON set "TILTLOOP_PYTHON=%~dp0..\..\.venv\Scripts\python.exe"
if not exist "%TILTLOOP_PYTHON%" goto missing

:again
"%TILTLOOP_PYTHON%" -P -m agent bridge %*
if "%errorlevel%"=="0" exit /b 0
if "%errorlevel%"=="2" exit /b 2
rem Windows' own `timeout` fails where there is no console.
"%TILTLOOP_PYTHON%" -c "import time; time.sleep(5)"
goto again

:missing
echo tiltloop: no Python found. Install tiltloop in .venv, or set TILTLOOP_PYTHON to the path of its python.exe 1>&2
exit /b 2
