<!-- Maven Central alone. Spark's default also tries ~/.m2, and fails on any POM there without its jar. -->
<ivysettings>
  <settings defaultResolver="central"/>
  <resolvers>
    <ibiblio name="central" m2compatible="true"/>
  </resolvers>
</ivysettings>
